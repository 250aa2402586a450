"""Queries on what scans have found: the fields that were clean, and keys that could not be bound."""

from collections.abc import Collection

from sqlalchemy import Connection, select

from cpod.catalog.batches import WANTED, select_in_chunks
from cpod.catalog.database import insert_new
from cpod.catalog.tables import clean_fields, shared_keys

_SHARED = select(shared_keys).where(shared_keys.c.key_ref.in_(WANTED))


def add_shared_keys(db: Connection, key_refs: Collection[str]) -> None:
    """Notes unbound keys that a scan saw in several records."""
    db.execute(insert_new(db, shared_keys), [{"key_ref": key_ref} for key_ref in key_refs])


def shared_among(db: Connection, key_refs: Collection[str]) -> set[str]:
    """Returns those of the keys that a scan has seen in several records."""
    return {key_ref for (key_ref,) in select_in_chunks(db, _SHARED, key_refs)}


def set_clean_fields(db: Connection, policy_id: str, clean: Collection[tuple[str, str]]) -> None:
    """Replaces the policy's clean fields, each given as its origin and scope."""
    db.execute(clean_fields.delete().where(clean_fields.c.policy_id == policy_id))
    if clean:
        rows = [{"policy_id": policy_id, "origin": origin, "scope": scope} for origin, scope in clean]
        db.execute(clean_fields.insert(), rows)


def list_clean_fields(db: Connection) -> set[tuple[str, str, str]]:
    """Returns the policy id, origin and scope of each field that its latest scan found clean."""
    return {(row.policy_id, row.origin, row.scope) for row in db.execute(select(clean_fields))}
