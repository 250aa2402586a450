"""Queries on what scans have found: the fields that were clean, and how far each walk has read."""

from collections.abc import Collection

from sqlalchemy import Connection, select

from cpod.catalog.database import add_rows, insert_new
from cpod.catalog.tables import clean_fields, walk_cursors, walk_revisits


def set_clean_fields(db: Connection, policy_id: str, clean: Collection[tuple[str, str]]) -> None:
    """Replaces the policy's clean fields, each given as its origin and scope."""
    db.execute(clean_fields.delete().where(clean_fields.c.policy_id == policy_id))
    if clean:
        rows = [{"policy_id": policy_id, "origin": origin, "scope": scope} for origin, scope in clean]
        db.execute(clean_fields.insert(), rows)


def list_clean_fields(db: Connection) -> set[tuple[str, str, str]]:
    """Returns the policy id, origin and scope of each field that its latest scan found clean."""
    return {(row.policy_id, row.origin, row.scope) for row in db.execute(select(clean_fields))}


def get_walk_cursor(db: Connection, scope: str) -> str | None:
    return db.scalar(select(walk_cursors.c.since).where(walk_cursors.c.scope == scope))


def set_walk_cursor(db: Connection, scope: str, since: str) -> None:
    clear_walk_cursor(db, scope)
    db.execute(insert_new(db, walk_cursors).values(scope=scope, since=since))


def list_revisits(db: Connection, scope: str) -> set[str]:
    """Returns the ids of the records that the next walk of this scope must read, changed or not."""
    return set(db.scalars(select(walk_revisits.c.record_id).where(walk_revisits.c.scope == scope)))


def set_revisits(db: Connection, scope: str, record_ids: Collection[str]) -> None:
    db.execute(walk_revisits.delete().where(walk_revisits.c.scope == scope))
    add_rows(db, walk_revisits, [(scope, record_id) for record_id in record_ids])


def clear_walk_cursor(db: Connection, scope: str) -> None:
    db.execute(walk_cursors.delete().where(walk_cursors.c.scope == scope))
