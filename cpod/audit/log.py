"""The audit log in the catalog. Each entry is a signed statement in its canonical form.

An entry that a restore has lost keeps its place as a stand-in with the hash that the stores witnessed.
"""

import json
from collections.abc import Sequence

from sqlalchemy import Connection, func, select

from cpod.catalog.tables import events
from cpod.errors import CpodError
from cpod.proof.formats import Entry
from cpod_keystore.protocol.merkle import Tree, leaf_hash
from cpod_keystore.protocol.statements import Statement

_LOST = "lost:"
_DAMAGED = "The audit log is damaged. Restore the catalog from a backup."


def append(db: Connection, policy_id: str | None, statement: Statement) -> None:
    """Call in the write transaction that makes the change. None is for what concerns every policy."""
    db.execute(events.insert().values(position=size(db), policy_id=policy_id, entry=statement.to_json()))


def size(db: Connection) -> int:
    return db.scalar(select(func.coalesce(func.max(events.c.position) + 1, 0))) or 0


def entries(db: Connection, policy_id: str | None, kind: type[Entry]) -> dict[int, Entry]:
    """A policy's statements of one kind by position, oldest first."""
    label = kind.model_fields["type"].default
    query = select(events).where(events.c.policy_id == policy_id).order_by(events.c.position)
    rows = [row for row in db.execute(query) if not row.entry.startswith(_LOST)]
    try:
        return {
            row.position: kind.from_json(row.entry) for row in rows if json.loads(row.entry)["type"] == label
        }
    except (ValueError, KeyError, TypeError):
        raise CpodError(_DAMAGED) from None


def leaves(db: Connection) -> list[bytes]:
    return [_leaf(entry) for entry in db.scalars(select(events.c.entry).order_by(events.c.position))]


def tree(db: Connection) -> Tree:
    return Tree(leaves(db))


def graft(db: Connection, first: int, witnessed: Sequence[bytes]) -> int:
    """Puts these hashes at `first` and the log's own later entries after them. Returns how many are lost."""
    later = events.c.position >= first
    rows = db.execute(select(events).where(later).order_by(events.c.position)).all()
    own = {_leaf(row.entry): (row.policy_id, row.entry) for row in rows}
    tail = [own.get(leaf, (None, _LOST + leaf.hex())) for leaf in witnessed]
    placed = set(witnessed)
    tail += [row for leaf, row in own.items() if leaf not in placed]
    db.execute(events.delete().where(later))
    db.execute(
        events.insert(),
        [
            {"position": position, "policy_id": policy_id, "entry": entry}
            for position, (policy_id, entry) in enumerate(tail, first)
        ],
    )
    return len(placed - own.keys())


def _leaf(entry: str) -> bytes:
    try:
        return (
            bytes.fromhex(entry.removeprefix(_LOST)) if entry.startswith(_LOST) else leaf_hash(entry.encode())
        )
    except ValueError:
        raise CpodError(_DAMAGED) from None
