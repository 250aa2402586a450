"""Revoking a policy: destroying every generation of its key, so that none of its values can be read again.

`revoke` (`cpod revoke --now`) orders the stores to destroy their fragments, and logs what they sign in
return. "One revocation" in docs/dev/architecture.md lists its steps. Each can be repeated, so a run that was
cut short is finished by running it again. `cpod approve` does that too, once an order has its approvals.

A revocation with a wait begins in transitions.py, which gives the stores a signed schedule. They destroy
their fragments at its date, unasked. Upkeep then calls `finish_revocation`, which collects the receipts.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta

from sqlalchemy import Connection

from cpod.admin.approvals import queue as approval_queue
from cpod.admin.approvals.queue import ApprovalNeeded, ApprovalQueue, OnApproval
from cpod.admin.approvals.rotation_orders import list_undestroyed
from cpod.admin.context import AdminContext
from cpod.admin.generations import list_outstanding, record_generation
from cpod.admin.lifecycle import schedules, transitions
from cpod.admin.lifecycle.destruction import (
    KeyDestruction,
    collect_evidence,
    date_completion,
    destroy_fragments,
    destroy_generations,
    forward_receipts,
    log_receipts,
    logged_receipts,
    read_destruction,
    wait_for_leases,
)
from cpod.admin.lifecycle.orders import PreparedOrder, issue_order, prepare_order
from cpod.admin.lifecycle.outstanding import confirm_generations, list_strays
from cpod.admin.policy_rows import schedule_sequence
from cpod.audit import log as audit_log
from cpod.audit.receipts import find_span_starts, first_covered
from cpod.auth import client_tokens
from cpod.catalog.epochs import publish_epoch
from cpod.catalog.policies import (
    PolicyRow,
    PolicyState,
    count_records,
    get_policy,
    list_policies,
    set_confirmed,
    update_policy,
)
from cpod.errors import CpodError
from cpod.policy import Policy
from cpod.policy.customers import belongs_to
from cpod.policy.times import format_utc
from cpod.proof.formats import Completion, Coverage
from cpod.state import lifecycle
from cpod.state.snapshot import manifest_of
from cpod.stores.cluster import FragmentState, StoreCluster
from cpod_keystore.protocol.formats import Manifest, Order


@dataclass(frozen=True, slots=True)
class RevocationResult:
    """How far the destruction of one policy's keys has come."""

    policy: str
    keys: tuple[KeyDestruction, ...]  # One for each generation that was outstanding, oldest first.
    error: str | None  # Why the policy is still `revoking`.

    @property
    def state(self) -> PolicyState:
        return PolicyState.REVOKING if self.error else PolicyState.DESTROYED


@dataclass(frozen=True, slots=True)
class RevocationPreview:
    """What revoking one policy would destroy, and when."""

    policy: str
    state: PolicyState
    destroy_at: str | None  # None if the key would be destroyed at once.
    coverage: tuple[Coverage, ...]


def revoke(context: AdminContext, names: Sequence[str]) -> list[RevocationResult]:
    """Destroys the policies' keys at once. A policy that cannot be finished does not hold up the others.

    Until operators have approved all of them, it only suspends them and raises ApprovalNeeded.
    """
    with context.catalog.read() as db:
        policies = [get_policy(db, name) for name in names]
    queue = ApprovalQueue(context)
    just_suspended = _suspend_active_policies(context, names) if queue.roster else []
    placed = _list_keys_at_stores(context.cluster, policies)
    prepared = _prepare_orders(context, queue, names, placed, just_suspended)
    approval_queue.raise_if_unapproved(each.pending for each in prepared.values())
    issued = _issue_orders(context, prepared, placed)
    # No waiting for proxies here: the stores' leases bind even those that never see this catalog.
    destroyed = {name: destroy_generations(context, keys, order) for name, (keys, order) in issued.items()}
    return _complete_revocations(context, queue, destroyed)


def finish_revocation(context: AdminContext, name: str) -> RevocationResult:
    """Finishes the destruction of a policy that has ended, by its schedule or by an earlier `revoke`.

    It collects the stores' receipts, and signs an order only if some store has yet to destroy its fragment.
    """
    with context.catalog.read() as db:
        policy = get_policy(db, name)
    if not policy.state.is_ended:
        raise CpodError(f"Policy {name} is {policy.state}, so there is no destruction to finish.")
    placed = _list_keys_at_stores(context.cluster, [policy])
    with context.catalog.write() as db:
        manifests = _update_generations(db, context.cluster, get_policy(db, name), placed)
    keys = [log_receipts(context, key, context.cluster.fetch_receipts(key)) for key in manifests]
    queue = ApprovalQueue(context)
    if queue.roster and all(key.is_destroyed for key in keys):
        # An order would need approvals. The receipts of a key that is already gone need none.
        keys = [forward_receipts(context, key.manifest) for key in keys]
    elif any(len(key.signed) < key.manifest.n for key in keys):
        return revoke(context, [name])[0]
    return _complete_revocations(context, queue, {name: keys})[0]


def preview_revocation(
    context: AdminContext, name: str, wait: timedelta | None, *, at_once: bool
) -> RevocationPreview:
    """What revoking a policy would destroy, and when. It changes nothing."""
    with context.catalog.read() as db:
        row, moment = get_policy(db, name), schedules.clock()
        destroy_at = None
        if not at_once:
            after = lifecycle.schedule_revocation(lifecycle.PolicyLifecycle.from_row(row), moment, wait)
            destroy_at = format_utc(after.dates.destroy_at) if after.dates.destroy_at else None
        return RevocationPreview(name, lifecycle.state_at(row, moment), destroy_at, coverage(db, row))


def list_customer_policies(context: AdminContext, customer: str, *, with_ended: bool = True) -> list[str]:
    """The names of the policies of a customer and its sub-accounts."""
    with context.catalog.read() as db:
        owners = {row: Policy.from_json(row.document).customer for row in list_policies(db)}
    rows = [row for row, owner in owners.items() if belongs_to(owner, customer)]
    if not rows:
        raise CpodError(f"No policy belongs to a customer named {customer!r}. `cpod status` lists them.")
    names = [row.name for row in rows if with_ended or not row.state.is_ended]
    if not names:
        raise CpodError(f"Every policy of {customer} has been revoked for good.")
    return names


def end_customer_tokens(context: AdminContext, customer: str) -> None:
    """Makes a customer's client tokens end when its policies do.

    It does not wait for the proxies. The revocation that follows does.
    """
    with context.catalog.write() as db:
        client_tokens.end_for_customer(db, context.cluster, customer)
        publish_epoch(db)


def coverage(db: Connection, policy: PolicyRow) -> tuple[Coverage, ...]:
    """The objects and fields that a policy encrypts, and how many records of each have a key."""
    records = count_records(db, policy.id)
    return tuple(
        Coverage(object=name, fields=fields, records=records.get(name.lower(), 0))
        for name, entry in Policy.from_json(policy.document).objects.items()
        if (fields := tuple(field for field, options in entry.fields.items() if not options.forbid))
    )


def find_successors(recorded: Sequence[Manifest], placed: Sequence[Manifest]) -> list[Manifest]:
    """The newest generations at the stores that can continue the catalog's chain, oldest first. No I/O.

    Both lists are of one policy. Stores do not list what they have archived, so there may be a gap before
    the first. Where two generations have the same parent, one of them is from a rotation that crashed before
    it was used. The one with the longer line of successors is taken, or else the newer.
    """
    number, digest = (recorded[-1].generation, recorded[-1].digest()) if recorded else (0, None)
    later = {key.digest(): key for key in placed if key.generation > number}
    for newest in sorted(later.values(), key=lambda key: (key.generation, key.created_at), reverse=True):
        line = [newest]
        while parent := later.get(line[-1].previous or ""):
            line.append(parent)
        if line[-1].generation > number + 1 or line[-1].previous == digest:
            return line[::-1]
    return []


def revocation_error(
    keys: Sequence[KeyDestruction],
    unrecorded: Mapping[Manifest, int],
    unknown: Sequence[int] = (),
    *,
    is_last_key_retired: bool,
) -> str | None:
    """Why a revocation is not complete, or None if nobody can have a key of the policy any more. No I/O.

    `unrecorded` says how many fragments may be left of each key that the catalog never recorded. `unknown`
    has the numbers of generations that the catalog lacks, and that no span covers.
    """
    errors = [key.error for key in keys if key.error]
    errors += [f"No store within reach knows generation {number}, which may be alive." for number in unknown]
    errors += [
        f"Key {key.key_id[:16]}, which the catalog never recorded, may still be at {key.k} stores."
        for key, fragments_left in unrecorded.items()
        if fragments_left >= key.k
    ]
    if is_last_key_retired:
        errors.append(
            f"A rotation replaced generation {keys[-1].manifest.generation}, and no store within reach "
            "knows its successor, which may be alive."
        )
    return " ".join(dict.fromkeys(errors)) or None


def _suspend_active_policies(context: AdminContext, names: Sequence[str]) -> list[str]:
    """Suspends those of the policies that are active, and returns their names."""
    transitions.catch_up_with_stores(context, names)
    with context.catalog.read() as db:
        active = [name for name in names if get_policy(db, name).state is PolicyState.ACTIVE]
    if active:
        transitions.suspend_policies(context, active)
    return active


def _list_keys_at_stores(cluster: StoreCluster, policies: Sequence[PolicyRow]) -> list[Manifest]:
    """The stores' newer generations, except any that a crash left with too few fragments to use."""
    current = {policy.id: manifest_of(policy).generation for policy in policies if policy.manifest}
    return [
        key
        for key in cluster.placed_manifests([policy.id for policy in policies])
        if key.generation > current.get(key.policy_id, 0)
        and list(cluster.fragment_states(key).values()).count(FragmentState.MISSING) < key.receipts_needed
    ]


def _update_generations(
    db: Connection, cluster: StoreCluster, policy: PolicyRow, placed: Sequence[Manifest]
) -> list[Manifest]:
    """Records the newer generations that a restored catalog lacks, and returns the outstanding ones."""
    manifests = list_outstanding(db, cluster, policy)
    for successor in find_successors(manifests, [key for key in placed if key.policy_id == policy.id]):
        record_generation(db, successor)
        manifests.append(successor)
    if not manifests:
        raise CpodError(f"Neither the catalog nor a store knows a key of policy {policy.name}.")
    return manifests


def _list_to_order(db: Connection, cluster: StoreCluster, outstanding: Sequence[Manifest]) -> list[Manifest]:
    """The generations that a revocation's order must name: the last, and any other that is not destroyed."""
    *earlier, last = outstanding
    return [*list_undestroyed(db, cluster, last.policy_id, earlier), last]


def _prepare_orders(
    context: AdminContext,
    queue: ApprovalQueue,
    names: Sequence[str],
    placed: Sequence[Manifest],
    just_suspended: Sequence[str],
) -> dict[str, PreparedOrder]:
    """Makes an unsigned order for the keys of each policy, and files it for approval."""
    prepared = {}
    with context.catalog.write() as db:
        for name in names:
            policy = get_policy(db, name)
            keys = _list_to_order(
                db, context.cluster, _update_generations(db, context.cluster, policy, placed)
            )
            earlier = approval_queue.list_revocation_requests(db, policy.id)
            # Operators need not approve again because a key that their request names is destroyed by now.
            named = (list(each.request.manifests) for each in earlier)
            keys = next((each for each in named if set(keys) <= set(each) and each[-1] == keys[-1]), keys)
            on_approval = OnApproval(
                placed_hold=name in just_suspended or approval_queue.any_caused_suspension(earlier)
            )
            prepared[name] = prepare_order(
                db, context.cluster, queue, policy, "revocation", keys, on_approval=on_approval
            )
    return prepared


def _issue_orders(
    context: AdminContext, prepared: Mapping[str, PreparedOrder], placed: Sequence[Manifest]
) -> dict[str, tuple[list[Manifest], Order]]:
    """Signs and logs the orders, and marks their policies `revoking`. This commit cannot be undone.

    Returns each policy's outstanding generations and its order.
    """
    issued = {}
    with context.catalog.write() as db:
        for name, unsigned in prepared.items():
            policy = get_policy(db, name)
            if unsigned.pending and schedule_sequence(policy) != unsigned.order.sequence:
                raise CpodError(f"The dates of {name} have changed meanwhile, so nothing was destroyed.")
            keys = _update_generations(db, context.cluster, policy, placed)
            issued[name] = keys, issue_order(db, context.cluster, unsigned)
            if not set(_list_to_order(db, context.cluster, keys)) <= set(unsigned.manifests):
                raise CpodError(f"The key of {name} has changed meanwhile. Run this again.")
            if not policy.state.is_ended:
                update_policy(db, policy.id, state=PolicyState.REVOKING)
        publish_epoch(db)
    return issued


def _complete_revocations(
    context: AdminContext, queue: ApprovalQueue, destroyed: Mapping[str, list[KeyDestruction]]
) -> list[RevocationResult]:
    """Destroys any unrecorded keys, waits for the leases to end, and logs each policy's completion.

    `destroyed` has each policy's keys, by its name.
    """
    results, unrecorded = [], {}
    for name, keys in destroyed.items():
        unrecorded[name] = _destroy_unrecorded_keys(context, queue, [key.manifest for key in keys])
        ended, unknown = _gather_evidence(context, [wait_for_leases(context, key) for key in keys])
        is_retired = _was_retired(context, ended[-1].manifest)
        error = revocation_error(ended, unrecorded[name], unknown, is_last_key_retired=is_retired)
        results.append(RevocationResult(name, ended, error))
    complete = [result for result in results if result.state is PolicyState.DESTROYED]
    # Counting records reads every binding, so it is done first and keeps no other policy's write waiting.
    with context.catalog.read() as db:
        covered = {result.policy: coverage(db, get_policy(db, result.policy)) for result in complete}
    with context.change() as db:
        for result in complete:
            _record_completion(db, context.cluster, result, covered[result.policy])
            # Upkeep keeps asking the stores until no fragment is left and every one of them has signed.
            has_fragments_left = any(unrecorded[result.policy].values())
            is_confirmed = all(key.is_signed_by_all_stores for key in result.keys) and not has_fragments_left
            policy = get_policy(db, result.policy)
            update_policy(db, policy.id, settled=policy.fact_to_confirm if is_confirmed else None)
    return results


def _gather_evidence(
    context: AdminContext, keys: Sequence[KeyDestruction]
) -> tuple[tuple[KeyDestruction, ...], list[int]]:
    """Adds to a policy's destroyed keys any earlier ones that its proof needs, and that lack evidence.

    Also returns the numbers of those that it needs and cannot find.
    """
    last = keys[-1].manifest
    if len(keys) > 1:
        collect_evidence(context, last)  # A store that has caught up on an earlier key has a longer span.
        with context.catalog.write() as db:
            first = first_covered(last, find_span_starts(db, last)) or last.generation
            # Stores that came from a recovery kit may have only their spans to show for an archived key.
            forgotten = [key for key in keys[:-1] if key.is_unprovable and key.manifest.generation >= first]
            set_confirmed(db, [key.manifest.key_id for key in forgotten])
        keys = [key for key in keys if key not in forgotten]
    unknown = confirm_generations(context, [key.manifest for key in keys])
    by_number = {key.manifest.generation: key for key in keys}
    with context.catalog.read() as db:
        for manifest in list_outstanding(db, context.cluster, get_policy(db, last.policy)):
            if manifest.generation not in by_number:
                by_number[manifest.generation] = read_destruction(db, context.cluster, manifest)
    return tuple(key for _, key in sorted(by_number.items())), unknown


def _destroy_unrecorded_keys(
    context: AdminContext, queue: ApprovalQueue, recorded: Sequence[Manifest]
) -> dict[Manifest, int]:
    """Destroys the policy's keys that only the stores know. Returns how many fragments each may have left."""
    keys = list_strays(context, recorded)
    if not keys:
        return {}
    # Operators are asked only if there may be something left to destroy.
    if queue.roster is None or any(_count_fragments_left(context.cluster, keys).values()):
        with context.catalog.write() as db:
            row = get_policy(db, recorded[0].policy)
            prepared = prepare_order(db, context.cluster, queue, row, "revocation", keys, unrecorded=True)
        # `cpod status` shows the request, and the fragments that are left keep the revocation incomplete.
        with suppress(ApprovalNeeded):
            with context.catalog.write() as db:
                order = issue_order(db, context.cluster, prepared)
            for key in keys:
                destroy_fragments(context, key, order)
    return _count_fragments_left(context.cluster, keys)


def _count_fragments_left(cluster: StoreCluster, keys: Sequence[Manifest]) -> dict[Manifest, int]:
    """For each key, the stores that are not known to be without their fragment."""
    gone = (FragmentState.DESTROYED, FragmentState.MISSING)
    return {key: sum(state not in gone for state in cluster.fragment_states(key).values()) for key in keys}


def _was_retired(context: AdminContext, key: Manifest) -> bool:
    """Whether a logged receipt shows that a rotation destroyed this key. If so, it has a successor."""
    with context.catalog.read() as db:
        receipts = logged_receipts(db, context.cluster, key).values()
    return any(receipt.order.reason == "rotation" for receipt in receipts)


def _record_completion(
    db: Connection, cluster: StoreCluster, result: RevocationResult, covered: tuple[Coverage, ...]
) -> None:
    """Marks the policy `destroyed`, and logs the statement on which its proof rests, unless it is there."""
    policy = get_policy(db, result.policy)
    last = max((key.manifest for key in result.keys), key=lambda manifest: manifest.generation)
    update_policy(db, policy.id, state=PolicyState.DESTROYED)
    logged = audit_log.entries(db, policy.id, Completion).values()
    if all(last.digest() not in earlier.manifests for earlier in logged):
        completion = Completion(
            policy_id=policy.id,
            policy=policy.name,
            customer=Policy.from_json(policy.document).customer,
            manifests=(last.digest(),),
            coverage=covered,
            completed_at=date_completion(db, cluster, [last], last),
        )
        audit_log.append(db, policy.id, cluster.identity.sign(completion))
