"""The policies as a proxy sees them at one epoch. A view never changes; the next one replaces it."""

import copy
import math
import time
from collections import defaultdict
from collections.abc import Set
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from sqlalchemy import Connection

from cpod.crypto.tokens import Origin
from cpod.errors import CpodError
from cpod.keys.catalog.policies import PolicyRow, State, list_policies
from cpod.keys.custody import Manifest
from cpod.keys.lifecycle import Dates
from cpod.policy import Policy, PolicySet, Rule
from cpod_keystore.statements import Malformed


def manifest_of(row: PolicyRow) -> Manifest:
    """The manifest of the policy's current key. An edited row cannot borrow another policy's."""
    with suppress(Malformed):
        manifest = Manifest.from_json(row.manifest or "")
        if (manifest.policy_id, manifest.key_id) == (row.id, row.key_id):
            return manifest
    raise CpodError(f"The catalog's record of the key of {row.name} is damaged. Restore it.")


@dataclass(frozen=True, slots=True)
class Entry:
    """One policy, with its state and its current key."""

    row: PolicyRow
    policy: Policy
    manifest: Manifest
    rules: dict[bytes, Rule]  # By origin tag.
    suspend_at: float = math.inf  # In Unix time.

    @classmethod
    def from_row(cls, row: PolicyRow) -> Self:
        policy = Policy.from_json(row.document)
        rules = {Origin.named(rule.origin).tag: rule for rule in policy.rules()}
        start = Dates.of(row.term).suspend_at
        return cls(row, policy, manifest_of(row), rules, start.timestamp() if start else math.inf)

    @property
    def ended(self) -> bool:
        return self.row.state.is_ended

    @property
    def suspended(self) -> bool:
        """A contract's end goes by this machine's clock. A wrong one can hide values, but destroys none."""
        return not self.ended and (self.row.state is not State.ACTIVE or time.time() >= self.suspend_at)


class View:
    def __init__(self, epoch: int, entries: list[Entry]) -> None:
        self.epoch = epoch
        self._left_out: Set[str] = frozenset()
        self.by_id = {entry.row.id: entry for entry in entries}
        self.by_name = {entry.row.name: entry for entry in entries}
        ended = {entry.row.name for entry in entries if entry.ended}
        self.policies = PolicySet([entry.policy for entry in entries], ended)

        # Those that are suspended or may become so within this epoch.
        self._at_risk = [each for each in entries if each.suspended or each.suspend_at < math.inf]

        live = [entry for entry in entries if not entry.ended]
        # The manifest says how the key is locked, whatever the document asks for.
        self.sealed = [entry for entry in live if entry.manifest.access_key]
        self.is_controlled = bool(self.sealed) or any(entry.policy.access.is_set for entry in live)
        self.asks_for_profile = any(entry.policy.access.asks_for_profile for entry in live)

        self.sealed_fields: dict[str, set[str]] = {}  # Of live policies, by object; all lower-case.
        for rule in (rule for entry in entries if not entry.ended for rule in entry.policy.rules()):
            if not rule.forbid:
                self.sealed_fields.setdefault(rule.object.lower(), set()).add(rule.field.lower())

        names = {rule.origin for entry in entries for rule in entry.policy.rules()}
        self.origins = {name: Origin.named(name) for name in names}
        by_tag = defaultdict(list)
        for origin in self.origins.values():
            by_tag[origin.tag].append(origin)
        self.names_by_tag = {origin.tag: name for name, origin in sorted(self.origins.items())}
        # Tags are short, so two origins may share one. Their tokens are then tried against both.
        self.origins_by_tag = dict(by_tag)
        self.associated = {tag: origins[0].associated for tag, origins in by_tag.items()}

    def suspended(self) -> list[Entry]:
        return [entry for entry in self._at_risk if entry.suspended]

    def live_rules(self, origin: str) -> list[Rule]:
        """The rules under which a field may hold values that still open."""
        rules = self.policies.rules_for(*origin.split("."))
        live = (rule for rule in rules if not rule.forbid and not self.by_name[rule.policy].ended)
        return [rule for rule in live if rule.policy not in self._left_out]

    def without(self, policy_names: Set[str]) -> Self:
        """A view in which a search passes over these policies."""
        narrowed = copy.copy(self)
        narrowed._left_out = policy_names
        return narrowed


def load_view(db: Connection, epoch: int, previous: View | None) -> View:
    known = {entry.row: entry for entry in previous.by_id.values()} if previous else {}
    return View(epoch, [known.get(row) or Entry.from_row(row) for row in list_policies(db)])
