"""Revoking policies: stop the proxies, destroy the fragments, outwait the leases, and record all of it.

Each step can be repeated, so a run that was cut short is finished by running it again.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta

from sqlalchemy import Connection

from cpod.admin.approvals import queue as approval_queue
from cpod.admin.approvals.queue import ApprovalNeeded, ApprovalQueue, OnApproval
from cpod.admin.context import AdminContext
from cpod.admin.generations import list_generations, record_generation
from cpod.admin.lifecycle import orders, schedules, transitions
from cpod.admin.lifecycle.destruction import (
    KeyDestruction,
    forward_receipts,
    log_receipts,
    logged_receipts,
    wait_for_leases,
)
from cpod.audit import log as audit_log
from cpod.auth import client_tokens
from cpod.catalog.epochs import publish_epoch
from cpod.catalog.policies import (
    PolicyRow,
    PolicyState,
    count_records,
    get_policy,
    list_policies,
    update_policy,
)
from cpod.errors import CpodError
from cpod.policy import Policy
from cpod.policy.times import format_utc
from cpod.proof.formats import Completion, Coverage
from cpod.state import lifecycle
from cpod.stores.cluster import FragmentState, StoreCluster
from cpod_keystore.protocol.formats import Manifest
from cpod_keystore.protocol.statements import now


@dataclass(frozen=True, slots=True)
class RevocationResult:
    policy: str
    keys: tuple[KeyDestruction, ...]
    error: str | None  # Why the policy is still `revoking`.

    @property
    def state(self) -> PolicyState:
        return PolicyState.REVOKING if self.error else PolicyState.DESTROYED


@dataclass(frozen=True, slots=True)
class RevocationPreview:
    policy: str
    state: PolicyState
    destroy_at: str | None  # None is at once.
    coverage: tuple[Coverage, ...]


def preview_revocation(
    context: AdminContext, name: str, wait: timedelta | None, *, at_once: bool
) -> RevocationPreview:
    with context.catalog.read() as db:
        row, moment = get_policy(db, name), schedules.clock()
        due = (
            None
            if at_once
            else lifecycle.schedule_revocation(
                lifecycle.PolicyLifecycle.from_row(row), moment, wait
            ).dates.destroy_at
        )
        return RevocationPreview(
            name, lifecycle.state_at(row, moment), format_utc(due) if due else None, coverage(db, row)
        )


def list_customer_policies(context: AdminContext, customer: str, *, with_ended: bool = True) -> list[str]:
    """The names of the policies of a customer and its sub-accounts."""
    with context.catalog.read() as db:
        owners = {row: Policy.from_json(row.document).customer for row in list_policies(db)}
    rows = [row for row, owner in owners.items() if owner and f"{owner}/".startswith(f"{customer}/")]
    if not rows:
        raise CpodError(f"No policy belongs to a customer named {customer!r}. `cpod status` lists them.")
    names = [row.name for row in rows if with_ended or not row.state.is_ended]
    if not names:
        raise CpodError(f"Every policy of {customer} has been revoked for good.")
    return names


def end_customer_tokens(context: AdminContext, customer: str) -> None:
    """Ties the customer's tokens to its policies. The revocation that follows tells the proxies."""
    with context.catalog.write() as db:
        client_tokens.end_for_customer(db, context.cluster, customer)
        publish_epoch(db)


def coverage(db: Connection, policy: PolicyRow) -> tuple[Coverage, ...]:
    records = count_records(db, policy.id)
    return tuple(
        Coverage(object=name, fields=fields, records=records.get(name.lower(), 0))
        for name, entry in Policy.from_json(policy.document).objects.items()
        if (fields := tuple(field for field, options in entry.fields.items() if not options.forbid))
    )


def revoke(context: AdminContext, names: Sequence[str]) -> list[RevocationResult]:
    """Destroys the policies' keys at once. A policy that cannot be finished does not hold up the others.

    Until operators have approved all of them, it suspends them and raises ApprovalNeeded.
    """
    with context.catalog.read() as db:
        policies = [get_policy(db, name) for name in names]
    desk = ApprovalQueue(context)
    held = _suspend(context, names) if desk.roster else []
    placed = _placed(context.cluster, policies)
    with context.catalog.write() as db:
        drafts = {}
        for name in names:
            policy = get_policy(db, name)
            keys = _generations(db, context.cluster, policy, placed)
            earlier = approval_queue.list_revocation_requests(db, policy.id)
            sequel = OnApproval(
                placed_hold=name in held or any(one.on_approval.placed_hold for one in earlier)
            )
            drafts[name] = (
                keys,
                orders.prepare_order(
                    db, context.cluster, desk, policy, "revocation", keys, on_approval=sequel
                ),
            )
    approval_queue.raise_if_unapproved(drafted.pending for _, drafted in drafts.values())
    with context.catalog.write() as db:
        ordered = []
        for name, (keys, drafted) in drafts.items():
            policy = get_policy(db, name)
            if drafted.pending and approval_queue.schedule_sequence(policy) != drafted.order.sequence:
                raise CpodError(f"The dates of {name} have changed meanwhile, so nothing was destroyed.")
            ordered.append(
                (
                    _generations(db, context.cluster, policy, placed),
                    orders.issue_order(db, context.cluster, drafted),
                )
            )
            if ordered[-1][0] != keys:
                raise CpodError(f"The key of {name} has changed meanwhile. Run this again.")
            if not policy.state.is_ended:
                update_policy(db, policy.id, state=PolicyState.REVOKING)
        publish_epoch(db)
    # No waiting for proxies here: the stores' leases bind even those that never see this catalog.
    destroyed = [
        [log_receipts(context, key, context.cluster.destroy(key, order)) for key in keys]
        for keys, order in ordered
    ]
    return _conclude(context, desk, dict(zip(names, destroyed, strict=True)))


def finish_revocation(context: AdminContext, name: str) -> RevocationResult:
    """For a policy that has ended. Collects the receipts, and orders only if a store has yet to sign."""
    with context.catalog.read() as db:
        policy = get_policy(db, name)
    if not policy.state.is_ended:
        raise CpodError(f"Policy {name} is {policy.state}, so there is no destruction to finish.")
    placed = _placed(context.cluster, [policy])
    with context.catalog.write() as db:
        manifests = _generations(db, context.cluster, get_policy(db, name), placed)
    keys = [log_receipts(context, key, context.cluster.fetch_receipts(key)) for key in manifests]
    desk = ApprovalQueue(context)
    if desk.roster and all(key.is_destroyed for key in keys):
        keys = [forward_receipts(context, key.manifest) for key in keys]
    elif any(len(key.signed) < key.manifest.n for key in keys):
        return revoke(context, [name])[0]
    return _conclude(context, desk, {name: keys})[0]


def _suspend(context: AdminContext, names: Sequence[str]) -> list[str]:
    """Returns the policies that were active."""
    transitions.catch_up_with_stores(context, names)
    with context.catalog.read() as db:
        active = [name for name in names if get_policy(db, name).state is PolicyState.ACTIVE]
    if active:
        transitions.change(context, active, lifecycle.suspend)
    return active


def _placed(cluster: StoreCluster, policies: Sequence[PolicyRow]) -> list[Manifest]:
    """The generations at the stores, but for any that a crash left with too few fragments to be a key."""
    known = {policy.key_id for policy in policies}
    return [
        key
        for key in cluster.placed_manifests([policy.id for policy in policies])
        if key.key_id in known
        or list(cluster.fragment_states(key).values()).count(FragmentState.MISSING) < key.receipts_needed
    ]


def _generations(
    db: Connection, cluster: StoreCluster, policy: PolicyRow, placed: Sequence[Manifest]
) -> list[Manifest]:
    """The catalog's generations and their successors at the stores, which a restored catalog lacks."""
    manifests = list_generations(db, cluster, policy)
    placed = [key for key in placed if key.policy_id == policy.id]
    parents = {key.previous for key in placed}
    # Of two with one parent, the other is from a rotation that crashed before it was used.
    while children := [
        key for key in placed if key.previous == (manifests[-1].digest() if manifests else None)
    ]:
        manifests.append(max(children, key=lambda key: (key.digest() in parents, key.created_at)))
        record_generation(db, manifests[-1])
    if not manifests:
        raise CpodError(f"Neither the catalog nor a store knows a key of policy {policy.name}.")
    return manifests


def _conclude(
    context: AdminContext,
    desk: ApprovalQueue,
    destroyed: Mapping[str, list[KeyDestruction]],
) -> list[RevocationResult]:
    outcomes, strays = [], {}
    for name, receipted in destroyed.items():
        strays[name] = _destroy_strays(context, desk, [key.manifest for key in receipted])
        keys = tuple(wait_for_leases(context, key) for key in receipted)
        obstacles = [key.error for key in keys] + [
            f"Key {key.key_id[:16]}, which the catalog never recorded, may still be at {key.k} stores."
            for key, left in strays[name].items()
            if left >= key.k
        ]
        with context.catalog.read() as db:
            last = logged_receipts(db, context.cluster, keys[-1].manifest).values()
        if any(receipt.order.reason == "rotation" for receipt in last):
            obstacles.append(
                f"A rotation replaced generation {keys[-1].manifest.generation}, and no store within reach "
                "knows its successor, which may be alive."
            )
        outcomes.append(
            RevocationResult(name, keys, " ".join(dict.fromkeys(filter(None, obstacles))) or None)
        )
    # Counting reads every binding, and must not keep other policies' writes waiting.
    with context.catalog.read() as db:
        ended = (outcome.policy for outcome in outcomes if outcome.state == PolicyState.DESTROYED)
        covered = {name: coverage(db, get_policy(db, name)) for name in ended}
    with context.change() as db:
        for outcome in outcomes:
            if outcome.policy in covered:
                _complete(db, context.cluster, outcome, covered[outcome.policy])
                policy = get_policy(db, outcome.policy)
                is_settled = all(key.is_unanimous for key in outcome.keys) and not any(
                    strays[policy.name].values()
                )
                update_policy(db, policy.id, settled=policy.store_task if is_settled else None)
    return outcomes


def _destroy_strays(
    context: AdminContext, desk: ApprovalQueue, recorded: Sequence[Manifest]
) -> dict[Manifest, int]:
    """Destroys keys that were placed and never recorded. Returns how many fragments of each may be left."""
    strays = [key for key in context.cluster.placed_manifests([recorded[0].policy_id]) if key not in recorded]
    if not strays:
        return {}
    if desk.roster is None or any(_left(context.cluster, strays).values()):
        with context.catalog.write() as db:
            row = get_policy(db, recorded[0].policy)
            drafted = orders.prepare_order(
                db, context.cluster, desk, row, "revocation", strays, unrecorded=True
            )
        # A request that waits is in `cpod status`, and the fragments that are left are an obstacle.
        with suppress(ApprovalNeeded):
            with context.catalog.write() as db:
                order = orders.issue_order(db, context.cluster, drafted)
            for key in strays:
                log_receipts(context, key, context.cluster.destroy(key, order))
    return _left(context.cluster, strays)


def _left(cluster: StoreCluster, keys: Sequence[Manifest]) -> dict[Manifest, int]:
    gone = (FragmentState.DESTROYED, FragmentState.MISSING)
    return {
        key: sum(holding not in gone for holding in cluster.fragment_states(key).values()) for key in keys
    }


def _complete(
    db: Connection, cluster: StoreCluster, outcome: RevocationResult, covered: tuple[Coverage, ...]
) -> None:
    policy = get_policy(db, outcome.policy)
    digests = tuple(key.manifest.digest() for key in outcome.keys)
    update_policy(db, policy.id, state=PolicyState.DESTROYED)
    if all(earlier.manifests != digests for earlier in audit_log.entries(db, policy.id, Completion).values()):
        completion = Completion(
            policy_id=policy.id,
            policy=policy.name,
            customer=Policy.from_json(policy.document).customer,
            manifests=digests,
            coverage=covered,
            completed_at=now(),
        )
        audit_log.append(db, policy.id, cluster.identity.sign(completion))
