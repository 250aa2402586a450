"""Whether the catalog lacks protection that the stores have witnessed, as after a restore or a failover.

A proxy on such a catalog would send the lost policies' fields in the clear. The evidence is in the audit
log's marks (cpod/audit/marks.py).
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from sqlalchemy import Connection

from cpod.audit import log as audit_log
from cpod.audit import marks, witnesses
from cpod.audit.marks import Mark
from cpod.audit.witnesses import Log
from cpod.catalog import Catalog, events
from cpod.catalog.policies import PolicyRow, list_policies
from cpod.catalog.witnesses import countersigned_sizes
from cpod.errors import Unavailable
from cpod.policy import Policy
from cpod.state import released_fields
from cpod.stores.cluster import StoreCluster
from cpod_keystore.protocol.approvals import Approvable
from cpod_keystore.protocol.merkle import leaf_hash, root_of
from cpod_keystore.protocol.statements import Count, Hex32, Time

REMEDY = (
    "Apply the newest policy files again, revoked policies included. If a file is lost or was edited since, "
    "apply what you have and run `cpod policy confirm`."
)


class ConfirmPolicies(Approvable):
    """A statement that gives up the marks in the first `size` entries of the log. Only cpod checks it."""

    type: Literal["cpod/confirm-policies/v1"] = "cpod/confirm-policies/v1"
    size: Count
    root: Hex32  # Of those entries, so that it says nothing about another copy's log.
    issued_at: Time


@dataclass(frozen=True, slots=True)
class LostPolicies:
    """What a catalog lacks."""

    changed: Sequence[str]  # The names of policies of which it has an older version.
    missing: int  # How many policies it lacks altogether. Only the hashes of their ids are known.
    is_unmarked: bool  # Whether it lacks entries from before the log had marks, which could be anything.
    size: int  # The first so many entries of the log have all of the evidence.
    root: str

    def __str__(self) -> str:
        parts = [f"the newest fields of {', '.join(self.changed)}"] if self.changed else []
        if self.missing:
            parts.append(f"{self.missing:,} whole {'policy' if self.missing == 1 else 'policies'}")
        if self.is_unmarked:
            parts.append("log entries from cpod's first release, which may have been policies")
        return f"The catalog is older than the stores: it lacks {', and '.join(parts)}."

    @property
    def remedy(self) -> str:
        return (
            "Apply every policy file again, then run `cpod policy confirm`." if self.is_unmarked else REMEDY
        )

    def explain(self) -> str:
        """The loss, its effect and its remedy."""
        return f"{self} Proxies refuse every request that could carry a value. {self.remedy}"


class MarkedLog:
    """The marks of the log that the stores have witnessed, beside the policies that a catalog has.

    Without `at_stores` it goes by the catalog's own log, which has the stores' hashes once they have
    countersigned it.
    """

    def __init__(
        self, db: Connection, deployment_key: str, at_stores: Mapping[str, Log] | None = None
    ) -> None:
        self._rows = list_policies(db)
        self._released = released_fields.plaintext_fields_by_policy(db)
        self._entries = [row.entry for row in events.list_from(db)]
        self._own = list(map(audit_log.leaf_of, self._entries))
        self._log = witnesses.prevailing_log(self._own, at_stores or {}, countersigned_sizes(db))
        self._confirmed = max(
            (
                each.size
                for each in audit_log.entries(db, None, ConfirmPolicies).values()
                if each.is_signed_by(deployment_key) and root_of(self._log[: each.size]).hex() == each.root
            ),
            default=0,
        )
        found = list(marks.find_marks(self._log))
        self._has_marks = bool(found)
        self._in_force = marks.marks_in_force(mark for mark in found if mark.end > self._confirmed)

    def find_lost(self) -> LostPolicies | None:
        """What the catalog lacks, or None if it has all of the protection that the marks show."""
        rows = {marks.policy_hash(row.id): row for row in self._rows}
        lost = {
            policy: its_marks[-1].end
            for policy, its_marks in self._in_force.items()
            if self._is_lost(policy)
            and not (policy in rows and self._matches(rows[policy].id, self._fields_of(rows[policy])))
        }
        unmarked_end = self._end_of_unmarked_loss()
        if not (size := max([unmarked_end, *lost.values()])):
            return None
        changed = sorted(rows[policy].name for policy in lost if policy in rows)
        root = root_of(self._log[:size]).hex()
        return LostPolicies(changed, len(lost) - len(changed), unmarked_end > 0, size, root)

    def is_lost_version(self, policy_id: str, policy: Policy) -> bool:
        """Whether this policy protects just what the stores have witnessed and the catalog has lost."""
        return self._is_lost(marks.policy_hash(policy_id)) and self._matches(
            policy_id, marks.protected_fields(policy.rules())
        )

    def list_due_entries(self, applied: Iterable[Policy] = ()) -> list[tuple[str, str]]:
        """The marks that the log lacks, as pairs of policy id and entry.

        A policy whose newest version is lost gets none, since that would hide the loss. `applied` are files
        that have just been applied. One that is the lost version counts, even if the catalog has kept more.
        """
        files, due = {policy.name: policy for policy in applied}, []
        for row in self._rows:
            policy, fields, file = marks.policy_hash(row.id), self._fields_of(row), files.get(row.name)
            if self._is_lost(policy) and not self._matches(row.id, fields):
                is_found = file is not None and self.is_lost_version(row.id, file)
                if not (file and is_found and marks.protected_fields(file.rules()) <= fields):
                    continue
            newest = self._in_force[policy][-1] if policy in self._in_force else None
            before = (
                marks.fields_in(self._entries[newest.position + 1]) if newest and self._has(newest) else None
            )
            if before != fields:
                narrows = before is not None and fields < before
                due += [(row.id, entry) for entry in marks.entries_for(row.id, fields, narrows=narrows)]
        return due

    def _fields_of(self, row: PolicyRow) -> frozenset[str]:
        rules = Policy.from_json(row.document).rules()
        return marks.protected_fields(rule for rule in rules if rule.origin not in self._released[row.id])

    def _has(self, mark: Mark) -> bool:
        """Whether the catalog has the mark's entries themselves, and not just their hashes."""
        span = slice(mark.position, mark.end)
        return self._own[span] == self._log[span] and all(map(marks.is_part_of_mark, self._entries[span]))

    def _is_lost(self, policy: bytes) -> bool:
        return policy in self._in_force and not any(map(self._has, self._in_force[policy]))

    def _matches(self, policy_id: str, fields: frozenset[str]) -> bool:
        wanted = marks.fields_hash(policy_id, fields)
        return any(mark.fields == wanted for mark in self._in_force[marks.policy_hash(policy_id)])

    def _end_of_unmarked_loss(self) -> int:
        """The size of the log up to the last loss that no mark explains and nobody has confirmed, or 0."""
        if not self._has_marks and not set(self._log) <= set(self._own):
            return len(self._log)
        notice = leaf_hash(marks.UNMARKED_LOSS.encode())
        end = max((size for size, leaf in enumerate(self._log, 1) if leaf == notice), default=0)
        return end if end > self._confirmed else 0


def ask_stores(catalog: Catalog, cluster: StoreCluster) -> MarkedLog:
    """Compares the catalog with the stores' logs. Raises Unavailable if too few of them answer.

    A mark counts once more than half of the stores have it, so any half includes one that does.
    """
    # The stores are read first, so that what they have is ahead of the catalog only after a restore.
    answers = cluster.witnessed_logs(is_for_request=True)
    with catalog.read() as db:
        # The two differ while keys are being moved to custodians.
        groups = witnesses.stores_with_live_keys(db), {store.id for store in cluster.identity.in_service()}
        if not any(group and 2 * len(group & answers.results.keys()) >= len(group) for group in groups):
            raise Unavailable(
                f"Too few stores answer to show that the catalog has every policy. {answers.explain()}."
            )
        return MarkedLog(db, cluster.public_key, answers.results)
