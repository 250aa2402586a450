"""The work that tests share gives what the product's own code gives."""

import sqlite3
from contextlib import closing

from cpod.catalog import Catalog, dump
from cpod.catalog.database import REVISION


def contents(file):
    with closing(sqlite3.connect(file)) as db:
        return sorted(db.iterdump())  # A table's indexes are made in no fixed order.


def test_a_new_catalog_is_the_one_that_the_migrations_make(tmp_path):
    Catalog.create(f"sqlite:///{tmp_path}/replayed.db").close()
    Catalog.create(f"sqlite:///{tmp_path}/migrated.db", REVISION).close()  # Only "head" is replayed.
    assert contents(tmp_path / "replayed.db") == contents(tmp_path / "migrated.db")


def test_tables_are_read_again_when_the_schema_changes(tmp_path):
    with Catalog.create(f"sqlite:///{tmp_path}/catalog.db") as catalog, catalog.write() as db:
        before = [table.name for table in dump.reflect_tables(db)]
        db.exec_driver_sql("CREATE TABLE added (id INTEGER)")
        assert {table.name for table in dump.reflect_tables(db)} == {*before, "added"}
