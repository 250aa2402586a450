"""Connections, transactions and migrations. Everything here blocks, so the proxy calls it from threads."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from sqlalchemy import Connection, Engine, Insert, Table, create_engine, make_url
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import DatabaseError, IntegrityError, InterfaceError
from sqlalchemy.exc import TimeoutError as PoolTimeout
from sqlalchemy.pool import QueuePool

from cpod.errors import CpodError, Unavailable
from cpod.keys.catalog.continuity import Continuity
from cpod.keys.catalog.tables import REVISION

_BUSY_SECONDS = 30
_PRAGMAS = ("journal_mode=WAL", "synchronous=FULL", "foreign_keys=ON", "secure_delete=ON")


class Catalog:
    def __init__(self, url: str) -> None:
        self._file = Path(make_url(url).database or "").absolute()
        self._continuity = Continuity(self._file)
        self._engine = _sqlite_engine(self._file)

    @classmethod
    def create(cls, url: str, revision: str = "head") -> Self:
        file = Path(make_url(url).database or "")
        try:
            file.touch(mode=0o600, exist_ok=False)
        except FileExistsError:
            raise CpodError(f"A catalog already exists at {file}.") from None
        catalog = cls(url)
        catalog._migrate(revision)
        return catalog

    @classmethod
    def open(cls, url: str) -> Self:
        """Opens an existing catalog and brings its schema up to date. A missing one is never recreated."""
        catalog = cls(url)
        try:
            with catalog.read() as db:
                revision = db.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()
            if revision != REVISION:
                catalog._migrate()
        except BaseException:
            catalog.close()
            raise
        return catalog

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._engine.dispose()
        self._continuity.reset()

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """A consistent view."""
        with self._connect() as db:
            self._continuity.begin(db, "BEGIN")
            yield db

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """A transaction that is durable once the block ends."""
        with self._connect() as db:
            count = self._continuity.begin(db, "BEGIN IMMEDIATE")
            yield db
            self._continuity.commit(db, count)

    @contextmanager
    def _connect(self) -> Iterator[Connection]:
        self._continuity.check_files()
        try:
            with self._engine.connect() as db:
                yield db
        except IntegrityError:
            raise
        except (DatabaseError, InterfaceError, PoolTimeout) as error:
            raise Unavailable(f"The catalog cannot be used: {getattr(error, 'orig', 'busy')}.") from None

    def _migrate(self, revision: str = "head") -> None:
        # Alembic is slow to import and seldom needed.
        from alembic import command, config, util

        settings = config.Config()
        settings.set_main_option("script_location", "cpod.keys.catalog:migrations")
        with self.write() as db:
            settings.attributes["connection"] = db
            try:
                command.upgrade(settings, revision)
            except util.CommandError:
                raise CpodError("The catalog was written by a newer cpod. Upgrade this one.") from None


def insert_new(db: Connection, table: Table) -> Insert:
    """An INSERT that skips rows which would break a unique constraint."""
    if db.dialect.name == "sqlite":
        return sqlite.insert(table).on_conflict_do_nothing()
    return postgresql.insert(table).on_conflict_do_nothing()


def _sqlite_engine(file: Path) -> Engine:
    def connect() -> sqlite3.Connection:
        connection = sqlite3.connect(
            f"{file.as_uri()}?mode=rw",
            uri=True,
            timeout=_BUSY_SECONDS,
            isolation_level=None,
            check_same_thread=False,
        )
        for pragma in _PRAGMAS:
            connection.execute(f"PRAGMA {pragma}")
        return connection

    return create_engine("sqlite://", creator=connect, poolclass=QueuePool, pool_size=8, hide_parameters=True)
