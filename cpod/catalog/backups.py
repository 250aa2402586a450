"""Queries on the backups that a catalog descends from.

A backup's name is committed just before its rows are read. So every later state of the catalog has that name,
and a restored older copy does not, whatever the clocks say.
"""

from collections.abc import Iterable
from enum import StrEnum

from sqlalchemy import Connection, select

from cpod.catalog.database import insert_new
from cpod.catalog.tables import backups


class BackupState(StrEnum):
    BEGUN = "begun"  # It may exist. A backup in the home stays in this state.
    SAVED = "saved"  # Verified, outside the home but on its disk.
    OFFSITE = "offsite"  # Verified, on another disk or in an object store.
    SUPERSEDED = "superseded"  # Another copy of the catalog made it, and it was merged in or given up.


def list_backups(db: Connection) -> dict[str, BackupState]:
    return {row.name: BackupState(row.state) for row in db.execute(select(backups))}


def add_backups(db: Connection, names: Iterable[str], state: BackupState) -> None:
    """Adds those that have no row yet."""
    for name in names:
        db.execute(insert_new(db, backups).values(name=name, state=state.value))


def set_state(db: Connection, name: str, state: BackupState) -> None:
    db.execute(backups.update().where(backups.c.name == name).values(state=state.value))


def remove_backups(db: Connection, names: Iterable[str]) -> None:
    for name in names:
        db.execute(backups.delete().where(backups.c.name == name))
