"""Whether the catalog lacks protection that the stores have witnessed, as after a restore or a failover.

A proxy on such a catalog would send the lost policies' fields in the clear. The evidence is in the audit
log's marks (cpod/audit/marks.py).
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from sqlalchemy import Connection

from cpod.audit import branches, marks, witnesses
from cpod.audit import log as audit_log
from cpod.audit.marks import Mark
from cpod.catalog import Catalog, events
from cpod.catalog.policies import PolicyRow, list_policies
from cpod.catalog.witnesses import countersigned_sizes
from cpod.errors import Unavailable
from cpod.policy import Policy
from cpod.state import released_fields
from cpod.stores.cluster import StoreCluster
from cpod.stores.logs import LogTail
from cpod_keystore.protocol.approvals import Approvable
from cpod_keystore.protocol.log import UNMARKED_LOSS_HASH
from cpod_keystore.protocol.merkle import is_consistent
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
        self, db: Connection, deployment_key: str, at_stores: Mapping[str, LogTail] | None = None
    ) -> None:
        self._rows = list_policies(db)
        self._released = released_fields.plaintext_fields_by_policy(db)
        tree, own = audit_log.tree(db), branches.OwnMarks(db)
        log = branches.prevailing(
            tree.size, branches.find_branches(db, at_stores or {}), countersigned_sizes(db)
        )
        self._entries = {
            position: row.entry
            for position, row in own.rows.items()
            if position < log.shared and audit_log.is_intact(row)
        }
        shared = tree.prefix(log.shared)

        def root_at(size: int) -> bytes:
            if size <= shared.size:
                return shared.prefix(size).root
            return shared.frontier().root_with(log.leaves[: size - shared.size])

        def is_about_this_log(size: int, root: bytes) -> bool:
            if size > shared.size:
                return size <= log.size and root_at(size) == root
            # The stores vouch only for the root, so the nodes below it are checked against that.
            return is_consistent(size, root, shared.consistency(size), shared.size, shared.root)

        confirmed = max(
            (
                each.size
                for each in audit_log.entries(db, None, ConfirmPolicies).values()
                if each.is_signed_by(deployment_key)
                and is_about_this_log(each.size, bytes.fromhex(each.root))
            ),
            default=0,
        )
        # Runs of leaf hashes, by the position of their first, that have all of the log's marks between them.
        runs = [(end + 1 - len(leaves), leaves) for end, leaves in own.by_end.items() if end < log.shared]
        if log.leaves:
            before = range(max(0, log.shared + 1 - marks.MARK_ENTRIES), log.shared)
            runs.append((before.start, [*map(tree.leaf, before), *log.leaves]))
        found = [mark for first, leaves in runs for mark in marks.find_marks(leaves, first)]
        self._in_force = marks.marks_in_force(mark for mark in found if mark.end > confirmed)
        is_unmarked = not found and _lacks_any(db, log)
        unmarked_end = log.size if is_unmarked else _end_of_last_notice(runs, confirmed)
        self._lost = self._compare(unmarked_end, root_at)

    def find_lost(self) -> LostPolicies | None:
        """What the catalog lacks, or None if it has all of the protection that the marks show."""
        return self._lost

    def _compare(self, unmarked_end: int, root_at: Callable[[int], bytes]) -> LostPolicies | None:
        rows = {marks.policy_hash(row.id): row for row in self._rows}
        lost = {
            policy: its_marks[-1].end
            for policy, its_marks in self._in_force.items()
            if self._is_lost(policy)
            and not (policy in rows and self._matches(rows[policy].id, self._fields_of(rows[policy])))
        }
        if not (size := max([unmarked_end, *lost.values()])):
            return None
        changed = sorted(rows[policy].name for policy in lost if policy in rows)
        root = root_at(size).hex()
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
        return all(position in self._entries for position in range(mark.position, mark.end))

    def _is_lost(self, policy: bytes) -> bool:
        return policy in self._in_force and not any(map(self._has, self._in_force[policy]))

    def _matches(self, policy_id: str, fields: frozenset[str]) -> bool:
        wanted = marks.fields_hash(policy_id, fields)
        return any(mark.fields == wanted for mark in self._in_force[marks.policy_hash(policy_id)])


def _lacks_any(db: Connection, log: branches.Branch) -> bool:
    """Whether the branch has an entry that the catalog has nowhere, not even as a placeholder."""
    return bool(log.leaves) and not set(log.leaves) <= {row.leaf for row in events.read_range(db, log.shared)}


def _end_of_last_notice(runs: Iterable[tuple[int, Sequence[bytes]]], confirmed: int) -> int:
    """The size of the log up to the last notice of an unmarked loss that nobody has confirmed, or 0."""
    hashes = (each for first, leaves in runs for each in enumerate(leaves, first + 1))
    return max((end for end, leaf in hashes if leaf == UNMARKED_LOSS_HASH and end > confirmed), default=0)


def ask_stores(catalog: Catalog, cluster: StoreCluster) -> MarkedLog:
    """Compares the catalog with the stores' logs. Raises Unavailable if too few of them answer.

    A mark counts once more than half of the stores have it, so any half includes one that does.
    """
    # The stores are read first, so that what they have is ahead of the catalog only after a restore.
    states = cluster.logs.read_states(is_for_request=True)
    answers = branches.fetch_tails(catalog, cluster, states.results, with_all_marks=True)
    answers.failures |= states.failures
    with catalog.read() as db:
        # The two differ while keys are being moved to custodians.
        groups = witnesses.stores_with_live_keys(db), {store.id for store in cluster.identity.in_service()}
        if not any(group and 2 * len(group & answers.results.keys()) >= len(group) for group in groups):
            raise Unavailable(
                f"Too few stores answer to show that the catalog has every policy. {answers.explain()}."
            )
        return MarkedLog(db, cluster.public_key, answers.results)
