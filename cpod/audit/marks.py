"""Marks: entries of the audit log that can be recognised by their hashes alone. No I/O.

The stores keep only the hashes of the log. So that those show which fields each policy protects, every change
of that is logged as a *mark* of three entries: the policy's id, its protected fields, and a check that names
the hashes of the first two. They have no time and no signature, so whoever has the policy can work their
hashes out. docs/spec/marks.md has the rules.
"""

import json
from collections.abc import Iterable, Iterator, Sequence, Set
from typing import NamedTuple

from cpod.policy import Rule
from cpod_keystore.protocol.log import mark_check_entry
from cpod_keystore.protocol.merkle import leaf_hash

MARK_ENTRIES = 3

_TYPE_PREFIX = '"type":"cpod/mark-'


class Mark(NamedTuple):
    """A mark, as far as the hashes show it."""

    position: int  # Of its first entry.
    policy: bytes  # The hash of its first entry.
    fields: bytes  # The hash of its second entry.
    narrows: bool  # Whether it protects only a part of what the policy's previous mark does.

    @property
    def end(self) -> int:
        return self.position + MARK_ENTRIES


def protected_fields(rules: Iterable[Rule]) -> frozenset[str]:
    """One text for each rule, with all that decides which values it keeps from going up in the clear."""
    return frozenset(
        _text([rule.origin, rule.forbid, {name: sorted(values) for name, values in rule.when.items()}])
        for rule in rules
    )


def policy_hash(policy_id: str) -> bytes:
    return leaf_hash(_policy_entry(policy_id).encode())


def fields_hash(policy_id: str, fields: Set[str]) -> bytes:
    return leaf_hash(_fields_entry(policy_id, fields).encode())


def entries_for(policy_id: str, fields: Set[str], *, narrows: bool = False) -> list[str]:
    """The entries of a mark, in order."""
    check = mark_check_entry(policy_hash(policy_id), fields_hash(policy_id, fields), narrows)
    return [_policy_entry(policy_id), _fields_entry(policy_id, fields), check]


def fields_in(entry: str) -> frozenset[str]:
    """The protected fields that the second entry of a mark lists."""
    return frozenset(map(_text, json.loads(entry)["fields"]))


def is_part_of_mark(entry: str) -> bool:
    # Inside a JSON string, such as a policy's document, the quotes would be escaped.
    return _TYPE_PREFIX in entry


def find_marks(log: Sequence[bytes], first: int = 0) -> Iterator[Mark]:
    """The marks among a log's leaf hashes from position `first` on, oldest first."""
    for position, (policy, fields, check) in enumerate(zip(log, log[1:], log[2:], strict=False), first):
        for narrows in (False, True):
            if leaf_hash(mark_check_entry(policy, fields, narrows).encode()) == check:
                yield Mark(position, policy, fields, narrows)


def marks_in_force(marks: Iterable[Mark]) -> dict[bytes, list[Mark]]:
    """Each policy's marks from the last one that does not narrow. Any of them protects all that it must."""
    by_policy: dict[bytes, list[Mark]] = {}
    for mark in marks:
        by_policy[mark.policy] = [*by_policy.get(mark.policy, ()), mark] if mark.narrows else [mark]
    return by_policy


def _policy_entry(policy_id: str) -> str:
    return _text({"policy_id": policy_id, "type": "cpod/mark-policy/v1"})


def _fields_entry(policy_id: str, fields: Set[str]) -> str:
    listed = [json.loads(field) for field in sorted(fields)]
    return _text({"fields": listed, "policy_id": policy_id, "type": "cpod/mark-fields/v1"})


def _text(data: object) -> str:
    return json.dumps(data, sort_keys=True, separators=(",", ":"))
