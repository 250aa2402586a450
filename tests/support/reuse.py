"""Work that libraries would repeat in most tests, done once or left out.

Each result follows from its inputs alone, so no test can see what another did.
"""

import hashlib
import os
import ssl
from contextlib import ExitStack
from functools import cache, partial
from unittest import mock

import typer.main
import typer.testing
from sqlalchemy import Dialect, create_engine

from cpod.auth.operators import keyfile
from cpod.catalog import database, dump, sqlite

_MIGRATE, _REFLECT = database._migrate, dump.reflect_tables
_SCHEMA = "SELECT sql FROM sqlite_master WHERE sql IS NOT NULL ORDER BY rowid"
_tables_by_schema = {}

_command_of = cache(typer.main.get_command)


def reusing_work():
    """Starts the patches, and returns what ends them."""
    patches = ExitStack()
    for owner, name, replacement in (
        (database, "_migrate", _migrate),
        (dump, "reflect_tables", _reflect_tables),
        (sqlite, "create_engine", partial(create_engine, execution_options={"compiled_cache": _COMPILED})),
        (typer.main, "get_command", _command_of),
        (typer.testing, "_get_command", _command_of),
        # The system's roots take long to load, and vouch for no server on loopback.
        (ssl.SSLContext, "load_default_certs", lambda *_: None),
    ):
        patches.enter_context(mock.patch.object(owner, name, replacement))
    return patches


def stretching_once(folder):
    """A patch under which all processes share what Argon2 made of a passphrase, a salt and a cost."""
    stretch = keyfile._stretch

    def remembered(*inputs):
        file = folder / hashlib.sha256(ascii(inputs).encode()).hexdigest()
        if not file.exists():
            partial_file = file.with_suffix(f".{os.getpid()}")
            partial_file.write_bytes(stretch(*inputs))
            partial_file.replace(file)
        return file.read_bytes()

    return mock.patch.object(keyfile, "_stretch", remembered)


@cache
def migration_statements():
    """The statements that make what the migrations make of an empty SQLite database."""
    with create_engine("sqlite://").begin() as db:
        _MIGRATE(db, "head")
        rows = [line for line in db.connection.iterdump() if line.startswith("INSERT")]
        return [*_schema_of(db), *rows]


def _migrate(db, revision):
    if db.dialect.name != "sqlite" or revision != "head" or _schema_of(db):
        _MIGRATE(db, revision)
        return
    for statement in migration_statements():
        db.exec_driver_sql(statement)


def _reflect_tables(db):
    if db.dialect.name != "sqlite":
        return _REFLECT(db)
    if (schema := _schema_of(db)) not in _tables_by_schema:
        _tables_by_schema[schema] = _REFLECT(db)
    return list(_tables_by_schema[schema])


def _schema_of(db):
    return tuple(db.exec_driver_sql(_SCHEMA).scalars())


class _CompiledStatements(dict):
    """One cache for all SQLite engines. SQLAlchemy's keys hold a dialect, and each engine has its own."""

    def get(self, key):
        return super().get(self._for_any_engine(key))

    def __setitem__(self, key, statement):
        super().__setitem__(self._for_any_engine(key), statement)

    @staticmethod
    def _for_any_engine(key):
        return tuple(part.name if isinstance(part, Dialect) else part for part in key)


_COMPILED = _CompiledStatements()
