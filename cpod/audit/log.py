"""The audit log in the catalog. Each entry is a signed statement in its canonical form, or part of a mark.

An entry that a restore has lost keeps its position, as a placeholder with the hash that the stores witnessed.
So the log's Merkle tree still extends every checkpoint that they countersigned.
"""

from collections.abc import Iterator, Sequence
from typing import get_args

import orjson
from sqlalchemy import Connection

from cpod.audit import marks
from cpod.catalog import events
from cpod.catalog.events import EventRow
from cpod.errors import CpodError
from cpod.proof.formats import Entry
from cpod_keystore.protocol.merkle import MerkleTree, leaf_hash
from cpod_keystore.protocol.statements import Json, Statement

_LOST = "lost:"
_DAMAGED = "The audit log is damaged. Restore the catalog from a backup."


def append(db: Connection, policy_id: str | None, statement: Statement) -> None:
    """Adds a signed statement. Call it in the write transaction that makes the change.

    `policy_id` is None for a statement that concerns every policy.
    """
    events.append_event(db, policy_id, statement.to_json())


def append_unsigned(db: Connection, entries: Sequence[tuple[str | None, str]]) -> None:
    """Adds the entries of marks, which are pairs of policy id and text."""
    for policy_id, entry in entries:
        events.append_event(db, policy_id, entry)


def count_lost(db: Connection) -> int:
    """How many entries are only placeholders."""
    return events.count_starting_with(db, _LOST)


def size(db: Connection) -> int:
    return events.count_events(db)


def entries(
    db: Connection, policy_id: str | None, kind: type[Entry], *, naming: str = ""
) -> dict[int, Entry]:
    """A policy's statements of one kind by position, oldest first.

    Each call reads all of the policy's entries, unless it asks only for those `naming` a key id or a digest.
    """
    return {row.position: parse(row, kind) for row, _ in rows_of_kind(db, policy_id, kind, naming=naming)}


def rows_of_kind(
    db: Connection, policy_id: str | None, kind: type[Entry], *, naming: str = ""
) -> Iterator[tuple[EventRow, Json]]:
    """The rows behind `entries`, each with its JSON, which is quick to get but not validated."""
    labels = get_args(kind.model_fields["type"].annotation)
    try:
        for row in events.list_of_policy(db, policy_id, [naming] if naming else []):
            if not row.entry.startswith(_LOST) and (members := orjson.loads(row.entry))["type"] in labels:
                yield row, members
    except (ValueError, KeyError, TypeError):
        raise CpodError(_DAMAGED) from None


def parse(row: EventRow, kind: type[Entry]) -> Entry:
    try:
        return kind.from_json(row.entry)
    except ValueError:
        raise CpodError(_DAMAGED) from None


def leaves(db: Connection) -> list[bytes]:
    """The Merkle leaf hash of every entry, in order."""
    return [leaf_of(row.entry) for row in events.list_from(db)]


def tree(db: Connection) -> MerkleTree:
    return MerkleTree(leaves(db))


def splice_witnessed(db: Connection, first: int, witnessed: Sequence[bytes]) -> int:
    """Rewrites the log from position `first` on to match the hashes that the stores witnessed.

    A hash whose entry the catalog lacks gets a placeholder. Entries that the stores never saw move to the
    end, except marks, which would then pass for the newest. Returns the number of witnessed entries that are
    lost.
    """
    own = {leaf_of(row.entry): (row.policy_id, row.entry) for row in events.list_from(db, first)}
    tail = [own.get(leaf, (None, _LOST + leaf.hex())) for leaf in witnessed]
    placed = set(witnessed)
    tail += [row for leaf, row in own.items() if leaf not in placed and not marks.is_part_of_mark(row[1])]
    events.replace_from(db, first, tail)
    return sum(leaf not in own for leaf in witnessed)


def leaf_of(entry: str) -> bytes:
    """The Merkle leaf hash of an entry, or the one that a placeholder stands for."""
    try:
        return (
            bytes.fromhex(entry.removeprefix(_LOST)) if entry.startswith(_LOST) else leaf_hash(entry.encode())
        )
    except ValueError:
        raise CpodError(_DAMAGED) from None
