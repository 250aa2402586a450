"""The audit log in the catalog. Each entry is a signed statement in its canonical form."""

import json

from sqlalchemy import Connection, func, select

from cpod.errors import CpodError
from cpod.keys.catalog.tables import events
from cpod.proof.formats import Entry
from cpod_keystore.merkle import Tree, leaf_hash
from cpod_keystore.statements import Statement


def append(db: Connection, policy_id: str, statement: Statement) -> None:
    """Call in the write transaction that makes the change."""
    position = db.scalar(select(func.coalesce(func.max(events.c.position) + 1, 0)))
    db.execute(events.insert().values(position=position, policy_id=policy_id, entry=statement.to_json()))


def entries(db: Connection, policy_id: str, kind: type[Entry]) -> dict[int, Entry]:
    """A policy's statements of one kind by position, oldest first."""
    label = kind.model_fields["type"].default
    query = select(events).where(events.c.policy_id == policy_id).order_by(events.c.position)
    rows = db.execute(query).all()
    try:
        return {
            row.position: kind.from_json(row.entry) for row in rows if json.loads(row.entry)["type"] == label
        }
    except (ValueError, KeyError, TypeError):
        raise CpodError("The audit log is damaged. Restore the catalog from a backup.") from None


def tree(db: Connection) -> Tree:
    return Tree(leaf_hash(entry.encode()) for entry in db.scalars(select(events.c.entry).order_by(events.c.position)))
