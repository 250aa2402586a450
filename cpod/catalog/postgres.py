"""The catalog in PostgreSQL, with SQLite's rules: one writer at a time, and each reader sees one moment.

Each commit adds a numbered random mark to `commits`. A process remembers the last that it saw, and stops if
that is gone: the database was restored or failed over, even if others have written to it since.
"""

import hashlib
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any, NamedTuple, cast

import psycopg
from psycopg import errors
from psycopg.pq import TransactionStatus
from sqlalchemy import Connection, create_engine, inspect
from sqlalchemy.exc import DBAPIError
from sqlalchemy.pool import QueuePool

from cpod.catalog.errors import CatalogInUse, NoCatalog, catalog_unavailable
from cpod.catalog.postgres_session import (
    IN_USE_LOCK,
    LOCK_NAMESPACE,
    WRITER_LOCK,
    PostgresSession,
    ServerSilent,
    open_session,
)
from cpod.errors import CpodError, Unavailable

_MARKS_KEPT = 10_000
_REST_SECONDS = 1  # After a timeout, work that queued behind it fails at once instead of each in its turn.
_IDLE_SHARE = 0.75  # A stalled writer is cut off before those who wait for it give up.
_LEAVING_SECONDS = 2  # A session that was closed keeps its locks for a moment.

_READ = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
# Each statement after the lock sees all that earlier writers did, and there is no other writer.
_WRITE = (
    "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = {idle_ms}; "
    f"SELECT pg_advisory_xact_lock({LOCK_NAMESPACE}, {WRITER_LOCK})"
)
_MARKS = (
    "SELECT number, mark, (SELECT mark FROM commits WHERE number = {known}) "
    "FROM commits ORDER BY number DESC LIMIT 1"
)
_COMMIT = (
    "INSERT INTO commits VALUES ({number}, {mark}); "
    "DELETE FROM commits WHERE number = {number} - {kept}; COMMIT"
)
# The server has no timeout for a client that stalls halfway through sending or fetching rows.
_EVICT = f"""
    SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE locktype = 'advisory' AND granted AND (classid, objid, objsubid) = ({LOCK_NAMESPACE}, {WRITER_LOCK}, 2)
        AND datname = current_database() AND state = 'active' AND wait_event_type = 'Client'
        AND query_start < now() - %s * interval '1 second'
"""  # noqa: S608 - made of constants


class _Commit(NamedTuple):
    number: int
    mark: int


class PostgresEngine:
    def __init__(self, url: str, patience: float) -> None:
        self._url, self._patience = url, patience
        self._begin_write = _WRITE.format(idle_ms=int(patience * _IDLE_SHARE * 1000))
        self._known: _Commit | None = None
        self._went_back = False
        self._turns: list[PostgresSession] = []
        self._rests: dict[str, tuple[float, str]] = {}  # By kind of transaction: until when, and why.
        self._engine = create_engine(
            "postgresql+psycopg://",
            creator=lambda: open_session(url, patience),
            poolclass=QueuePool,
            pool_size=6,
            pool_timeout=patience,
            pool_use_lifo=True,
            hide_parameters=True,
            use_native_hstore=False,
        )

    def close(self) -> None:
        self._engine.dispose()
        self._known, self._went_back = None, False

    @contextmanager
    def read(self) -> Iterator[Connection]:
        with self._transaction(_READ) as (db, _):
            yield db

    @contextmanager
    def write(self) -> Iterator[Connection]:
        with self._transaction(self._begin_write) as (db, latest):
            yield db
            self._commit(db, latest.number + 1)

    @contextmanager
    def found(self) -> Iterator[Connection]:
        """The first transaction. If it fails, the database stays empty."""
        with self._guarded(self._begin_write), self._engine.connect() as db:
            db.begin()
            _run(db, self._begin_write)
            if inspect(db).get_table_names():
                raise CpodError(
                    f"A catalog or other tables already exist at {self._url}. Name an empty database. "
                    "To add a machine to a deployment, copy its home instead."
                )
            _run(db, "CREATE TABLE commits (number bigint PRIMARY KEY, mark bigint NOT NULL)")
            yield db
            self._commit(db, 1)

    @contextmanager
    def exclusive_transaction(self) -> Iterator[tuple[Connection, int]]:
        """A write transaction while no other session exists, and the count of commits. It does not commit."""
        self._engine.dispose()
        with self._transaction(self._begin_write) as (db, latest):
            deadline = time.monotonic() + _LEAVING_SECONDS
            while not _run(db, f"SELECT pg_try_advisory_xact_lock({LOCK_NAMESPACE}, {IN_USE_LOCK})")[0]:
                if time.monotonic() > deadline:
                    raise CatalogInUse
                time.sleep(0.05)
            yield db, latest.number

    def commit_as_replacement(self, db: Connection, commits: int) -> None:
        """Ends `alone` so that a proxy which was only cut off will not go on with what it remembers."""
        _run(db, "DELETE FROM commits")
        self._commit(db, commits + 1)

    @contextmanager
    def turn(self, name: str) -> Iterator[Callable[[], bool]]:
        key = int.from_bytes(hashlib.sha256(name.encode()).digest()[:8], signed=True)
        with self._guarded(_READ):
            session = open_session(self._url, self._patience)

        def take() -> bool:
            with self._guarded(_READ):
                is_taken = session.execute("SELECT pg_try_advisory_lock(%s)", [key]).fetchone() == (True,)
            if is_taken:
                self._turns.append(session)
            return is_taken

        with closing(session):
            try:
                yield take
            finally:
                with suppress(ValueError, psycopg.Error):
                    self._turns.remove(session)
                    session.execute("SELECT pg_advisory_unlock_all()")

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[tuple[Connection, _Commit]]:
        with self._guarded(begin):
            known = self._known
            marks = _MARKS.format(known=known.number if known else 0)
            db, (number, mark, mark_then) = self._begin(f"{begin}; {marks}")
            with db:
                if known and mark_then != known.mark and number - known.number < _MARKS_KEPT:
                    self._went_back = True
                if self._went_back:
                    raise Unavailable(
                        f"The catalog at {self._url} was replaced by an older copy, as by a restore or a "
                        "failover. Bring the newest back if there is one, then restart cpod."
                    )
                self._note(latest := _Commit(number, mark))
                yield db, latest

    def _begin(self, statements: str, *, may_retry: bool = True) -> tuple[Connection, tuple[Any, ...]]:
        db = self._engine.connect()
        try:
            db.begin()
            return db, _run(db, statements)
        except BaseException as error:
            is_lost = _session(db).closed
            db.invalidate()
            db.close()
            if isinstance(error, errors.UndefinedTable):
                raise NoCatalog(
                    f"There is no catalog at {self._url}. Check the URL, or restore it."
                ) from None
            if not (is_lost and may_retry) or isinstance(error, ServerSilent):
                raise
        self._engine.dispose()  # The server has restarted since these were opened. Nothing was done yet.
        return self._begin(statements, may_retry=False)

    def _commit(self, db: Connection, number: int) -> None:
        if _session(db).info.transaction_status != TransactionStatus.INTRANS:
            raise catalog_unavailable("the transaction has failed")
        for session in self._turns:
            session.execute("SELECT")  # A turn ends with its session, and another process may have it now.
        commit = _Commit(number, secrets.randbits(63))
        _run(db, _COMMIT.format(kept=_MARKS_KEPT, **commit._asdict()))
        self._note(commit)

    def _note(self, commit: _Commit) -> None:
        self._known = max(commit, self._known or commit)

    @contextmanager
    def _guarded(self, kind: str) -> Iterator[None]:
        until, why = self._rests.get(kind, (0, ""))
        if time.monotonic() < until:
            raise catalog_unavailable(why)
        try:
            yield
        except (psycopg.Error, DBAPIError) as error:
            cause = getattr(error, "orig", error)
            if isinstance(cause, errors.LockNotAvailable):
                self._evict_stalled_writer()
                cause = f"another process has kept it locked for {self._patience:.0f} seconds"
                self._rests[kind] = time.monotonic() + _REST_SECONDS, cause
            elif isinstance(cause, ServerSilent | errors.ConnectionTimeout):
                rest = time.monotonic() + _REST_SECONDS, str(cause)
                self._rests = dict.fromkeys((_READ, self._begin_write), rest)
            if isinstance(error, DBAPIError):
                raise
            raise catalog_unavailable(cause) from None

    def _evict_stalled_writer(self) -> None:
        with suppress(psycopg.Error), closing(open_session(self._url, self._patience)) as session:
            session.execute(_EVICT, [self._patience * _IDLE_SHARE])


def _session(db: Connection) -> PostgresSession:
    return cast(PostgresSession, db.connection.driver_connection)


def _run(db: Connection, statements: str) -> tuple[Any, ...]:
    """All in one round trip. Returns the first row of the last."""
    with _session(db).execute(statements.encode()) as cursor:
        while cursor.nextset():
            pass
        return (cursor.description and cursor.fetchone()) or ()
