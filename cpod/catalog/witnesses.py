"""Queries on how much of the audit log each store is known to have countersigned."""

from collections.abc import Collection

from sqlalchemy import Connection, select

from cpod.catalog.database import insert_new
from cpod.catalog.tables import witnesses


def countersigned_sizes(db: Connection) -> dict[str, int]:
    """Returns the number of entries that each store has countersigned, by store id."""
    return {row.store: row.size for row in db.execute(select(witnesses))}


def record_countersigning(
    db: Connection, signed: Collection[str], failed: Collection[str], size: int
) -> None:
    """Notes which stores countersigned a log of `size` entries. Stores that were not asked are forgotten."""
    asked = [*signed, *failed]
    db.execute(witnesses.delete().where(witnesses.c.store.not_in(asked)))
    for store in asked:
        db.execute(insert_new(db, witnesses).values(store=store, size=0))
    db.execute(
        witnesses.update()
        .where(witnesses.c.store.in_(list(signed)), witnesses.c.size < size)
        .values(size=size)
    )


def limit_sizes(db: Connection, size: int) -> None:
    """Lowers the noted sizes to at most `size`, for a log whose later entries are replaced."""
    db.execute(witnesses.update().where(witnesses.c.size > size).values(size=size))
