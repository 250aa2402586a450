"""What the latest scan found of each policy's fields."""

from collections.abc import Collection

from sqlalchemy import Column, Connection, Table, Text, select

from cpod.keys.catalog.tables import metadata

clean_fields = Table(
    "clean_fields",
    metadata,
    Column("policy_id", Text, primary_key=True),
    Column("origin", Text, primary_key=True),
    Column("scope", Text, nullable=False),  # A digest of what decided which records were looked at.
)


def set_clean(db: Connection, policy_id: str, clean: Collection[tuple[str, str]]) -> None:
    """Replaces the policy's clean fields, each given as its origin and scope."""
    db.execute(clean_fields.delete().where(clean_fields.c.policy_id == policy_id))
    if clean:
        rows = [{"policy_id": policy_id, "origin": origin, "scope": scope} for origin, scope in clean]
        db.execute(clean_fields.insert(), rows)


def forget(db: Connection, policy_id: str, origin: str) -> None:
    db.execute(
        clean_fields.delete().where(clean_fields.c.policy_id == policy_id, clean_fields.c.origin == origin)
    )


def list_clean(db: Connection) -> set[tuple[str, str, str]]:
    return {(row.policy_id, row.origin, row.scope) for row in db.execute(select(clean_fields))}
