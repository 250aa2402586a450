"""Connections, transactions and migrations. Everything here blocks, so the proxy calls it from threads."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any, Self

from sqlalchemy import Connection, Insert, Table
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import DatabaseError, IntegrityError, InterfaceError
from sqlalchemy.exc import TimeoutError as PoolTimeout

from cpod.catalog.errors import CatalogMoved, catalog_unavailable
from cpod.catalog.sqlite import SqliteEngine
from cpod.catalog.tables import REVISION
from cpod.config import SQLITE_PREFIX
from cpod.errors import CpodError

if TYPE_CHECKING:
    from cpod.catalog.postgres import PostgresEngine

# How many seconds to wait for PostgreSQL. A command may run long statements, and no client waits for it.
COMMAND_TIMEOUT = 120
PROXY_TIMEOUT = 10
MOVED_PREFIX = "moved:"  # With the new URL, it stands in place of a revision.


class Catalog:
    def __init__(self, url: str, patience: float = COMMAND_TIMEOUT) -> None:
        self._engine = SqliteEngine(url) if url.startswith(SQLITE_PREFIX) else postgres_engine(url, patience)

    @classmethod
    def create(cls, url: str, revision: str = "head") -> Self:
        with cls.first_transaction(url, revision):
            pass
        return cls(url)

    @classmethod
    @contextmanager
    def first_transaction(cls, url: str, revision: str = "head") -> Iterator[Connection]:
        """The transaction that makes a new catalog. What the block adds appears together with the tables."""
        if url.startswith(SQLITE_PREFIX):
            SqliteEngine.make_file(url)
        with cls(url) as catalog, translated_errors(), catalog._engine.found() as db:
            _migrate(db, revision)
            yield db

    @classmethod
    def open(cls, url: str, timeout: float = COMMAND_TIMEOUT) -> Self:
        """Opens an existing catalog and brings its schema up to date. A missing one is never recreated."""
        catalog = cls(url, timeout)
        try:
            with catalog.read() as db:
                revision = str(db.exec_driver_sql("SELECT version_num FROM alembic_version").scalar())
            if revision.startswith(MOVED_PREFIX):
                raise CatalogMoved(revision.removeprefix(MOVED_PREFIX))
            if revision != REVISION:
                with cls(url) as patient, patient.write() as db:
                    _migrate(db, "head")
        except BaseException:
            catalog.close()
            raise
        return catalog

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._engine.close()

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """A consistent view."""
        with translated_errors(), self._engine.read() as db:
            yield db

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """A transaction that is durable once the block ends. No other runs beside it, on any machine."""
        with translated_errors(), self._engine.write() as db:
            yield db

    @contextmanager
    def named_lock(self, name: str, seconds: float = 0) -> Iterator[bool]:
        """Whether this process, alone of all machines, got the named turn. It ends with its process.

        Should it end early with a lost connection, this object commits nothing more inside the block.
        """
        deadline = time.monotonic() + seconds
        with self._engine.turn(name) as take:
            while not (is_taken := take()) and time.monotonic() < deadline:
                time.sleep(0.1)
            yield is_taken


def postgres_engine(url: str, patience: float = COMMAND_TIMEOUT) -> "PostgresEngine":
    try:
        from cpod.catalog.postgres import PostgresEngine
    except ImportError:
        raise CpodError("A PostgreSQL catalog needs its driver. Install cpod[postgres].") from None
    return PostgresEngine(url, patience)


@contextmanager
def translated_errors() -> Iterator[None]:
    try:
        yield
    except IntegrityError:
        raise
    except (DatabaseError, InterfaceError, PoolTimeout) as error:
        raise catalog_unavailable(getattr(error, "orig", "busy")) from None


def passes_integrity_check(db: Connection) -> bool:
    """Whether SQLite finds its file sound. PostgreSQL has no such check, and always passes."""
    return db.dialect.name != "sqlite" or db.exec_driver_sql("PRAGMA quick_check").scalar() == "ok"


def insert_new(db: Connection, table: Table) -> Insert:
    """An INSERT that skips rows which would break a unique constraint. Its result counts the others."""
    return _insert_new(db.dialect.name, table)


def add_rows(db: Connection, table: Table, rows: Sequence[tuple[Any, ...]]) -> int:
    """Runs `insert_new` for whole rows in the order of the table's columns. Returns how many were new."""
    if not rows:
        return 0
    if db.dialect.name == "sqlite":  # Binding by name would cost more than SQLite's own work.
        return db.exec_driver_sql(_sqlite_text(table), list(rows)).rowcount
    names = table.c.keys()
    return db.execute(insert_new(db, table), [dict(zip(names, row, strict=True)) for row in rows]).rowcount


@cache
def _sqlite_text(table: Table) -> str:
    return str(_insert_new("sqlite", table).compile(dialect=sqlite.dialect()))


@cache
def _insert_new(dialect: str, table: Table) -> Insert:
    if dialect == "sqlite":
        return sqlite.insert(table).on_conflict_do_nothing()
    return postgresql.insert(table).on_conflict_do_nothing().execution_options(preserve_rowcount=True)


def _migrate(db: Connection, revision: str) -> None:
    # Alembic is slow to import and seldom needed.
    from alembic import command, config, util

    settings = config.Config()
    settings.set_main_option("script_location", "cpod.catalog:migrations")
    settings.attributes["connection"] = db
    try:
        command.upgrade(settings, revision)
    except util.CommandError:
        raise CpodError("The catalog was written by a newer cpod. Upgrade this one.") from None
