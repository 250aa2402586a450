"""Queries for `cpod sweep`: the records that Salesforce has reported deleted, and when it was last asked.

Salesforce reports a deletion only for a limited time, so the catalog remembers it. Object names are in lower
case.
"""

from collections.abc import Collection

from sqlalchemy import Connection, bindparam, select

from cpod.catalog.database import insert_new
from cpod.catalog.tables import deletions, sweeps


def list_deleted(db: Connection, object_name: str) -> set[str]:
    return set(db.scalars(select(deletions.c.record_id).where(deletions.c.object == object_name)))


def add_deleted(db: Connection, object_name: str, record_ids: Collection[str]) -> None:
    if record_ids:
        db.execute(
            insert_new(db, deletions), [{"object": object_name, "record_id": id_} for id_ in record_ids]
        )


def forget_deleted(db: Connection, object_name: str, record_ids: Collection[str]) -> None:
    if record_ids:
        row = (deletions.c.object == object_name, deletions.c.record_id == bindparam("id"))
        db.execute(deletions.delete().where(*row), [{"id": id_} for id_ in record_ids])


def last_sweep(db: Connection, object_name: str) -> str | None:
    return db.scalar(select(sweeps.c.swept_at).where(sweeps.c.object == object_name))


def mark_swept(db: Connection, object_name: str, moment: str) -> None:
    db.execute(sweeps.delete().where(sweeps.c.object == object_name))
    db.execute(sweeps.insert().values(object=object_name, swept_at=moment))
