"""What the latest scan found of each policy's fields, and keys that it could not bind."""

from collections.abc import Collection

from sqlalchemy import Column, Connection, Table, Text, bindparam, select

from cpod.catalog.batches import select_in_chunks
from cpod.catalog.database import insert_new
from cpod.catalog.tables import metadata

clean_fields = Table(
    "clean_fields",
    metadata,
    Column("policy_id", Text, primary_key=True),
    Column("origin", Text, primary_key=True),
    Column("scope", Text, nullable=False),  # A digest of what decided which records were looked at.
)

# Unbound keys that were seen in several records. Whichever record keeps one longest may still be the copy.
shared_keys = Table("shared_keys", metadata, Column("key_ref", Text, primary_key=True))

_SHARED = select(shared_keys).where(shared_keys.c.key_ref.in_(bindparam("wanted", expanding=True)))


def add_shared_keys(db: Connection, key_refs: Collection[str]) -> None:
    db.execute(insert_new(db, shared_keys), [{"key_ref": key_ref} for key_ref in key_refs])


def shared_among(db: Connection, key_refs: Collection[str]) -> set[str]:
    return {key_ref for (key_ref,) in select_in_chunks(db, _SHARED, key_refs)}


def set_clean_fields(db: Connection, policy_id: str, clean: Collection[tuple[str, str]]) -> None:
    """Replaces the policy's clean fields, each given as its origin and scope."""
    db.execute(clean_fields.delete().where(clean_fields.c.policy_id == policy_id))
    if clean:
        rows = [{"policy_id": policy_id, "origin": origin, "scope": scope} for origin, scope in clean]
        db.execute(clean_fields.insert(), rows)


def list_clean_fields(db: Connection) -> set[tuple[str, str, str]]:
    return {(row.policy_id, row.origin, row.scope) for row in db.execute(select(clean_fields))}
