"""How much of the audit log each store is known to have countersigned."""

from collections.abc import Collection

from sqlalchemy import BigInteger, Column, Connection, Table, Text, select

from cpod.catalog.database import insert_new
from cpod.catalog.tables import metadata

witnesses = Table(
    "witnesses",
    metadata,
    Column("store", Text, primary_key=True),
    Column("size", BigInteger, nullable=False),
)


def countersigned_sizes(db: Connection) -> dict[str, int]:
    return {row.store: row.size for row in db.execute(select(witnesses))}


def record_countersigning(
    db: Connection, signed: Collection[str], failed: Collection[str], size: int
) -> None:
    """Notes a round of countersigning. Stores that are no longer asked are dropped."""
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
    db.execute(witnesses.update().where(witnesses.c.size > size).values(size=size))
