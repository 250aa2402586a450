"""Rows of sealed policies: each generation's holders, and search entries that wait for a holder."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Column, Connection, Table, Text, select

from cpod.catalog.database import insert_new
from cpod.catalog.tables import metadata

holder_lists = Table(
    "holder_lists",
    metadata,
    Column("key_id", Text, primary_key=True),
    Column("document", Text, nullable=False),
)

waiting_entries = Table(
    "waiting_entries",
    metadata,
    Column("digest", Text, primary_key=True),  # A token may be too long for an index of PostgreSQL.
    Column("token", Text, nullable=False),
    Column("policy_id", Text, nullable=False, index=True),
    Column("origin", Text, nullable=False),
    Column("key_ref", Text, nullable=False),
)


class DeferredEntry(NamedTuple):
    """A token made while the index key was locked. Whoever indexes it gets the value by opening it."""

    token: str  # As Salesforce stores it.
    policy_id: str
    origin: str
    key_ref: str


def get_recipient_list(db: Connection, key_id: str) -> str | None:
    return db.scalar(select(holder_lists.c.document).where(holder_lists.c.key_id == key_id))


def put_recipient_list(db: Connection, key_id: str, document: str) -> None:
    db.execute(holder_lists.delete().where(holder_lists.c.key_id == key_id))
    db.execute(holder_lists.insert().values(key_id=key_id, document=document))


def add_deferred_entries(db: Connection, new: Sequence[DeferredEntry]) -> None:
    db.execute(
        insert_new(db, waiting_entries), [{"digest": _digest(row.token), **row._asdict()} for row in new]
    )


def list_deferred_entries(db: Connection, policy_id: str, after: str, limit: int) -> list[DeferredEntry]:
    """In a fixed order, going on from the token `after`, or from the start if that is empty."""
    query = select(*(waiting_entries.c[name] for name in DeferredEntry._fields)).where(
        waiting_entries.c.policy_id == policy_id, waiting_entries.c.digest > (after and _digest(after))
    )
    return [DeferredEntry(*row) for row in db.execute(query.order_by(waiting_entries.c.digest).limit(limit))]


def remove_deferred_entries(db: Connection, tokens: Sequence[str]) -> None:
    db.execute(waiting_entries.delete().where(waiting_entries.c.digest.in_(list(map(_digest, tokens)))))


def _digest(token: str) -> str:
    return hashlib.sha256(token.encode()).hexdigest()
