"""What an operator does to a catalog from outside."""

import sqlite3
from contextlib import closing


def copy_database(source, target):
    """As sqlite3's `.backup` and `.restore` do it."""
    with closing(sqlite3.connect(source)) as reader, closing(sqlite3.connect(target)) as writer:
        reader.backup(writer)


def query(stack, sql):
    with closing(sqlite3.connect(stack.home / "catalog.db")) as db:
        return db.execute(sql).fetchall()
