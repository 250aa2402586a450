"""The policies as a proxy sees them at one epoch. A view never changes; the next one replaces it."""

import copy
import math
import time
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence, Set
from contextlib import suppress
from dataclasses import dataclass
from operator import attrgetter
from typing import Self

from sqlalchemy import Connection

from cpod.caching import trim_cache
from cpod.catalog import rewrite_jobs
from cpod.catalog.policies import PolicyRow, PolicyState, list_policies
from cpod.crypto.tokens import Origin
from cpod.errors import CpodError
from cpod.policy import Policy, PolicySet, Rule
from cpod.state import released_fields as lifted
from cpod.state.lifecycle import ScheduleDates
from cpod.state.released_fields import ReleasedFields
from cpod.stores.cluster import Manifest
from cpod_keystore.protocol.statements import MalformedDocument

_MAX_TAG_SETS = 2000
_SUSPENDED_FROM = attrgetter("suspended_from")


def manifest_of(row: PolicyRow) -> Manifest:
    """The manifest of the policy's current key. An edited row cannot borrow another policy's."""
    with suppress(MalformedDocument):
        manifest = Manifest.from_json(row.manifest or "")
        if (manifest.policy_id, manifest.key_id) == (row.id, row.key_id):
            return manifest
    raise CpodError(f"The catalog's record of the key of {row.name} is damaged. Restore it.")


@dataclass(frozen=True, slots=True)
class LoadedPolicy:
    """One policy, with its state and its current key."""

    row: PolicyRow
    policy: Policy
    manifest: Manifest
    rules_by_tag: dict[bytes, Rule]  # By origin tag.
    suspend_at: float = math.inf  # In Unix time.
    released_fields: ReleasedFields | None = None

    @classmethod
    def from_row(cls, row: PolicyRow, lift: ReleasedFields | None = None) -> Self:
        policy, manifest = Policy.from_json(row.document), manifest_of(row)
        # A proxy serves only under manifests that its deployment signed, which vouches for this key.
        if lift and not all(each.is_signed_by(lift.deployment_key) for each in (lift, manifest)):
            raise CpodError(f"The log's record of a release of {row.name} is forged. Restore the catalog.")
        former = lift.former_rules(row.name) if lift else ()
        rules = {Origin.named(rule.origin).tag: rule for rule in (*former, *policy.rules())}
        start = ScheduleDates.from_schedule(row.term).suspend_at
        return cls(row, policy, manifest, rules, start.timestamp() if start else math.inf, lift)

    @property
    def is_ended(self) -> bool:
        return self.row.state.is_ended

    @property
    def is_suspended(self) -> bool:
        """A contract's end goes by this machine's clock. A wrong one can hide values, but destroys none."""
        return time.time() >= self.suspended_from

    @property
    def suspended_from(self) -> float:
        if self.is_ended:
            return math.inf
        return self.suspend_at if self.row.state is PolicyState.ACTIVE else -math.inf


class PolicySnapshot:
    def __init__(
        self, epoch: int, entries: list[LoadedPolicy], fences: Sequence[rewrite_jobs.RecordLock] = ()
    ) -> None:
        self.epoch = epoch
        self.record_locks = fences
        self._left_out: Set[str] = frozenset()
        self.by_id = {entry.row.id: entry for entry in entries}
        self.by_name = {entry.row.name: entry for entry in entries}
        ended = {entry.row.name for entry in entries if entry.is_ended}
        lifts = [(entry.row.name, entry.released_fields) for entry in entries if entry.released_fields]
        # Pairs of policy name and origin.
        self.plaintext_fields = {(name, origin) for name, lift in lifts for origin in lift.plaintext_fields}
        self.released = {(name, origin) for name, lift in lifts for origin in lift.released}
        in_force = _in_force(entries, self.released)
        self.policies = PolicySet(in_force, ended)

        # Those that are suspended or may become so within this epoch, earliest first.
        self._at_risk = sorted(
            (each for each in entries if each.suspended_from < math.inf), key=_SUSPENDED_FROM
        )
        self._tags: dict[Set[str], frozenset[bytes]] = {}

        live = [entry for entry in entries if not entry.is_ended]
        # The manifest says how the key is locked, whatever the document asks for.
        self.sealed_policies = [entry for entry in live if entry.manifest.access_key]
        self.has_access_control = bool(self.sealed_policies) or any(
            entry.policy.access.is_set for entry in live
        )
        self.asks_for_profile = any(entry.policy.access.asks_for_profile for entry in live)

        self.encrypted_fields: dict[str, set[str]] = {}  # Of live policies, by object; all lower-case.
        for rule in (rule for policy in in_force if policy.name not in ended for rule in policy.rules()):
            if not rule.forbid:
                self.encrypted_fields.setdefault(rule.object.lower(), set()).add(rule.field.lower())

        names = {rule.origin for entry in entries for rule in entry.policy.rules()}
        names.update(origin for _, lift in lifts for origin in lift.former)
        self.origins = {name: Origin.named(name) for name in names}
        by_tag = defaultdict(list)
        for origin in self.origins.values():
            by_tag[origin.tag].append(origin)
        self.names_by_tag = {origin.tag: name for name, origin in sorted(self.origins.items())}
        # Tags are short, so two origins may share one. Their tokens are then tried against both.
        self.origins_by_tag = dict(by_tag)
        self.associated_data_by_tag = {tag: origins[0].associated for tag, origins in by_tag.items()}

    def suspended_policies(self) -> list[LoadedPolicy]:
        return self._at_risk[: bisect_right(self._at_risk, time.time(), key=_SUSPENDED_FROM)]

    def tags_of(self, policy_names: Set[str]) -> frozenset[bytes]:
        """The origin tags of these policies. A customer's permit names all the other customers' ones."""
        names = frozenset(policy_names)
        if (tags := self._tags.get(names)) is None:
            tags = self._tags[names] = frozenset(
                tag for name in names for tag in self.by_name[name].rules_by_tag
            )
            trim_cache(self._tags, _MAX_TAG_SETS)
        return tags

    def sends_plaintext(self, rule: Rule) -> bool:
        """Whether a release has begun, so that the rule's values go up in the clear."""
        return (rule.policy, rule.origin) in self.plaintext_fields

    def live_rules(self, origin: str) -> list[Rule]:
        """The rules under which a field may hold values that still open."""
        rules = self.policies.rules_for(*origin.split("."))
        live = (rule for rule in rules if not rule.forbid and not self.by_name[rule.policy].is_ended)
        return [rule for rule in live if rule.policy not in self._left_out]

    def excluding_from_search(self, policy_names: Set[str]) -> Self:
        """A view in which a search passes over these policies."""
        narrowed = copy.copy(self)
        narrowed._left_out = policy_names
        return narrowed


def _in_force(entries: list[LoadedPolicy], released: Set[tuple[str, str]]) -> list[Policy]:
    """A field that every policy has released is like any unprotected one."""
    if not released:
        return [entry.policy for entry in entries]
    rules = (rule for entry in entries for rule in entry.policy.rules())
    kept = {rule.origin for rule in rules if (rule.policy, rule.origin) not in released}
    free = {origin for _, origin in released} - kept
    return [lifted.without_fields(entry.policy, free) for entry in entries]


def load_snapshot(db: Connection, epoch: int, previous: PolicySnapshot | None) -> PolicySnapshot:
    known = (
        {(entry.row, entry.released_fields): entry for entry in previous.by_id.values()} if previous else {}
    )
    lifts = lifted.latest_by_policy(db)
    pairs = [(row, lifts.get(row.id)) for row in list_policies(db)]
    return PolicySnapshot(
        epoch,
        [known.get(pair) or LoadedPolicy.from_row(*pair) for pair in pairs],
        rewrite_jobs.locks_of_other_processes(db),
    )
