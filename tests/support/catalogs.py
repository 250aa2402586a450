"""What an operator does to a catalog from outside."""

import os
import sqlite3
from contextlib import closing

from cpod.catalog import Catalog
from cpod.home import Home


def default_catalog():
    """None for SQLite. With CPOD_TEST_CATALOG=postgres, the URL of an empty database."""
    if os.environ.get("CPOD_TEST_CATALOG") != "postgres":
        return None
    from tests.support.postgres import shared_server

    return shared_server().database()


def copy_database(source, target):
    """As sqlite3's `.backup` and `.restore` do it."""
    with closing(sqlite3.connect(source)) as reader, closing(sqlite3.connect(target)) as writer:
        reader.backup(writer)


def query(stack, sql, *parameters):
    """Any statement, on either engine. `?` stands for a parameter."""
    with (
        Catalog.open(Home.open(stack.home).catalog_url) as catalog,
        catalog.read() if sql.startswith("SELECT") else catalog.write() as db,
    ):
        if db.dialect.name != "sqlite":
            sql = sql.replace("%", "%%").replace("?", "%s")
        rows = db.exec_driver_sql(sql, parameters)
        return [tuple(row) for row in rows] if rows.returns_rows else []
