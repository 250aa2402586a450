"""Queries for sealed policies: their recipient lists, and index entries that wait for a recipient."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection, select

from cpod.catalog.database import insert_new
from cpod.catalog.tables import holder_lists, waiting_entries


class DeferredEntry(NamedTuple):
    """A token that could not be indexed when it was made, because its policy's key was locked.

    A proxy that has unlocked the key decrypts the token later, and indexes its value.
    """

    token: str  # As Salesforce stores it.
    policy_id: str
    origin: str
    key_ref: str


def get_recipient_list(db: Connection, key_id: str) -> str | None:
    """Returns a generation's recipient list as unverified JSON, or None if it has none."""
    return db.scalar(select(holder_lists.c.document).where(holder_lists.c.key_id == key_id))


def put_recipient_list(db: Connection, key_id: str, document: str) -> None:
    db.execute(holder_lists.delete().where(holder_lists.c.key_id == key_id))
    db.execute(holder_lists.insert().values(key_id=key_id, document=document))


def add_deferred_entries(db: Connection, new: Sequence[DeferredEntry]) -> None:
    db.execute(
        insert_new(db, waiting_entries), [{"digest": _digest(row.token), **row._asdict()} for row in new]
    )


def list_deferred_entries(db: Connection, policy_id: str, after: str, limit: int) -> list[DeferredEntry]:
    """Returns a policy's deferred entries in a fixed order, from the one after the token `after`.

    An empty `after` starts at the first.
    """
    query = select(*(waiting_entries.c[name] for name in DeferredEntry._fields)).where(
        waiting_entries.c.policy_id == policy_id, waiting_entries.c.digest > (after and _digest(after))
    )
    return [DeferredEntry(*row) for row in db.execute(query.order_by(waiting_entries.c.digest).limit(limit))]


def remove_deferred_entries(db: Connection, tokens: Sequence[str]) -> None:
    db.execute(waiting_entries.delete().where(waiting_entries.c.digest.in_(list(map(_digest, tokens)))))


def _digest(token: str) -> str:
    return hashlib.sha256(token.encode()).hexdigest()
