"""Records that Salesforce has reported deleted, kept here because it forgets. Object names are lower-case."""

from collections.abc import Collection

from sqlalchemy import Column, Connection, Table, Text, bindparam, select

from cpod.catalog.database import insert_new
from cpod.catalog.tables import metadata

deletions = Table(
    "deletions",
    metadata,
    Column("object", Text, primary_key=True),
    Column("record_id", Text, primary_key=True),
    sqlite_with_rowid=False,
)

# When each object was last swept, by Salesforce's clock.
sweeps = Table(
    "sweeps", metadata, Column("object", Text, primary_key=True), Column("swept_at", Text, nullable=False)
)


def list_deleted(db: Connection, object_name: str) -> set[str]:
    return set(db.scalars(select(deletions.c.record_id).where(deletions.c.object == object_name)))


def add_deleted(db: Connection, object_name: str, record_ids: Collection[str]) -> None:
    if record_ids:
        db.execute(
            insert_new(db, deletions), [{"object": object_name, "record_id": one} for one in record_ids]
        )


def forget_deleted(db: Connection, object_name: str, record_ids: Collection[str]) -> None:
    if record_ids:
        row = (deletions.c.object == object_name, deletions.c.record_id == bindparam("id"))
        db.execute(deletions.delete().where(*row), [{"id": one} for one in record_ids])


def last_sweep(db: Connection, object_name: str) -> str | None:
    return db.scalar(select(sweeps.c.swept_at).where(sweeps.c.object == object_name))


def mark_swept(db: Connection, object_name: str, moment: str) -> None:
    db.execute(sweeps.delete().where(sweeps.c.object == object_name))
    db.execute(sweeps.insert().values(object=object_name, swept_at=moment))
