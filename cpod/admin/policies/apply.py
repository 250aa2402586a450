"""`cpod policy apply`: putting policy files in force.

1. Plan the change (plan.py), and ask the stores whether any of the names has been revoked.
2. If the plan takes protection away and there are operators, ask for their approval and stop.
3. In one transaction, plan again and store every policy. A new policy gets its first key, and a changed
   `expires` or `wait` becomes a new destruction schedule.
4. Send the schedules to the stores, and wait until every running proxy obeys.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from enum import Enum, auto
from pathlib import Path

from sqlalchemy import Connection

from cpod.admin.approvals import queue as approval_queue
from cpod.admin.approvals.queue import ApprovalQueue, OnApproval, PendingRequest
from cpod.admin.approvals.request import Unprotect
from cpod.admin.context import AdminContext
from cpod.admin.generations import create_generation
from cpod.admin.keyrings import adopt
from cpod.admin.lifecycle import schedules, transitions
from cpod.admin.lifecycle.key_state import has_ended, has_unknown_policy_ended
from cpod.admin.lifecycle.schedules import ScheduleDelivery
from cpod.admin.lifecycle.transition_plan import brings_destruction_forward
from cpod.admin.policies import recover, unused_keys
from cpod.admin.policies.plan import ApplyPlan, make_plan, revoked_name_error
from cpod.admin.policy_versions import log_policy_versions
from cpod.audit import log as audit_log
from cpod.auth import recipients
from cpod.catalog.epochs import publish_epoch
from cpod.catalog.policies import (
    PolicyRow,
    add_policy,
    derive_policy_id,
    get_policy,
    list_policies,
    update_policy,
)
from cpod.crypto.kek import Kek
from cpod.errors import CpodError, Incomplete
from cpod.files.textfile import read_texts
from cpod.policy import Policy, PolicyFiles
from cpod.policy.changes import PolicyUpdate
from cpod.policy.protection_loss import ProtectionLoss
from cpod.state import lifecycle
from cpod.state.lifecycle import PolicyLifecycle
from cpod.state.snapshot import LoadedPolicy
from cpod.state.versions import AppliedPolicy, require_signed_policies
from cpod.stores.cluster import StoreCluster
from cpod_keystore.protocol.statements import now


class DateHandling(Enum):
    """What happens to the `expires` and `wait` of a policy that is being applied."""

    APPLY = auto()  # They are in force at once.
    AWAIT_APPROVAL = auto()  # They bring destruction forward, so operators must approve them.
    SECOND_PASS = auto()  # The stores have dates that a restore lost. The policy must adopt those first.


def apply_files(context: AdminContext, paths: Iterable[Path | str], *, dry_run: bool = False) -> ApplyPlan:
    """Reads policy files, and applies them with `apply_policies`."""
    return apply_policies(context, PolicyFiles(read_texts(paths)), dry_run=dry_run)


def apply_policies(context: AdminContext, files: PolicyFiles, *, dry_run: bool = False) -> ApplyPlan:
    """Applies all of the policies or none, and returns once every running proxy obeys them.

    It raises Incomplete if they are in force, but too few stores have their dates.
    """
    plan = _apply(context, files, dry_run=dry_run)
    if plan.error:
        raise Incomplete(plan.error, plan)
    return plan


def _apply(context: AdminContext, files: PolicyFiles, *, dry_run: bool = False) -> ApplyPlan:
    names = {policy.name for policy in files.policies}
    if not dry_run and (recalled := recover.recall_ended(context, files.policies)):
        raise CpodError(
            f"{revoked_name_error(files, recalled[0])}\nThe catalog had lost {', '.join(recalled)}, and has "
            "it back as revoked. Nothing else was applied: apply the other policies without it."
        )
    with context.catalog.read() as db:
        existing = [row for row in list_policies(db) if row.name in names]
        require_signed_policies(db, list(map(LoadedPolicy.from_row, existing)), context.cluster.public_key)
        plan = make_plan(db, files)
    _refuse_revoked_names(context.cluster, files, existing, plan)
    lost = _list_lost_policies(context.cluster, plan)
    if dry_run:
        return plan
    transitions.catch_up_with_stores(context, [row.name for row in existing])
    queue = ApprovalQueue(context)
    if queue.roster:
        approved = _require_approval_of_losses(context, queue, plan)
    else:
        _refuse_sealing(plan)
        approved = {}
    plan, waiting = _commit_policies(context, queue, files, plan, approved, lost)
    adopt.finish_adoptions(context, [update.policy.name for update in plan.updates if update.is_new])
    deliveries = {name: schedules.deliver_schedule(context, name) for name in sorted(names)}
    # Even with no change: an earlier run may have been killed before the proxies had heard.
    context.announce()
    if lost:
        return _apply_second_pass(context, files, plan, lost)
    adds_fields = any(update.new_rules or update.widened_rules for update in plan.updates)
    still_lost = recover.find_lost_after_apply(context, files.policies)
    warnings, error = check_deliveries(deliveries)
    warnings += [still_lost.explain()] if still_lost else []
    warnings += recover.check_after_apply(context, adds_fields=adds_fields)
    return ApplyPlan(
        plan.updates, [*plan.warnings, *warnings], waiting, error=error, lacks_policies=bool(still_lost)
    )


def choose_date_handling(
    row: PolicyRow | None, update: PolicyUpdate, moment: datetime, *, has_operators: bool, is_lost: bool
) -> DateHandling:
    """Decides what happens to an update's dates. `row` is None for a policy that is new. No I/O."""
    if row is None and is_lost:
        return DateHandling.SECOND_PASS
    if not has_operators:
        return DateHandling.APPLY
    if row is None:
        needs_approval = update.policy.expires is not None
    else:
        needs_approval = update.changes_contract and brings_destruction_forward(
            PolicyLifecycle.from_row(row), _lifecycle_under(row, update.policy, moment)
        )
    return DateHandling.AWAIT_APPROVAL if needs_approval else DateHandling.APPLY


def check_deliveries(deliveries: Mapping[str, ScheduleDelivery]) -> tuple[list[str], str | None]:
    """A warning for each store that lacks a policy's dates, and an error if too few stores have them."""
    warnings = [
        f"{name}: {store} lacks the new dates ({reason}). `cpod upkeep` tells it when it is back."
        for name, delivery in deliveries.items()
        if not delivery.error
        for store, reason in delivery.failures.items()
    ]
    errors = [
        f"{name} was applied, but its dates do not count yet. {delivery.error} Bring back "
        f"{', '.join(sorted(delivery.failures))} and run `cpod upkeep`."
        for name, delivery in deliveries.items()
        if delivery.error
    ]
    return warnings, " ".join(errors) or None


def store_policy(
    db: Connection, cluster: StoreCluster, policy: Policy, policy_id: str | None, kek: Kek | None
) -> None:
    """Saves a policy's document and logs it, signed. Without a `policy_id` it adds the policy, with a key.

    Call it in a write transaction. `kek` is a key generated beforehand for a new policy.
    """
    document = policy.to_json()
    if policy_id is None:
        policy_id = add_policy(db, policy.name, document, derive_policy_id(cluster.public_key, policy.name))
        # After a restore the stores may have a keyring of this policy, which backups depend on.
        row, known = get_policy(db, policy.name), cluster.keyrings.list_known([policy_id])[policy_id]
        if successor := adopt.find_successor(db, cluster, row, known, is_own_key_gone=True):
            adopt.adopt(db, cluster, row, successor)
        else:
            create_generation(db, cluster, policy.name, policy.key.fragments.k, policy.key.fragments.n, kek)
    else:
        # The new document is derived from the catalog's, so signing it would vouch for any edit made there.
        require_signed_policies(db, [LoadedPolicy.from_row(get_policy(db, policy.name))], cluster.public_key)
        update_policy(db, policy_id, document=document)
    entry = AppliedPolicy(policy_id=policy_id, document=document, applied_at=now())
    audit_log.append(db, policy_id, cluster.identity.sign(entry))
    log_policy_versions(db, cluster.identity, policy_id)


def _refuse_revoked_names(
    cluster: StoreCluster, files: PolicyFiles, existing: Sequence[PolicyRow], plan: ApplyPlan
) -> None:
    """Asks the stores, which know of a revocation even if the catalog was restored from before it."""
    for row in existing:
        if has_ended(cluster, row):
            raise revoked_name_error(files, row.name)
    for policy_id, name in _new_names_by_id(cluster, plan).items():
        if has_unknown_policy_ended(cluster, policy_id):
            raise revoked_name_error(files, name)


def _list_lost_policies(cluster: StoreCluster, plan: ApplyPlan) -> list[str]:
    """The policies that are new only because a restore lost them, and whose schedule the stores have."""
    names = _new_names_by_id(cluster, plan)
    at_stores = cluster.schedules_by_policy(names) if names else {}
    return [names[policy_id] for policy_id, by_store in at_stores.items() if by_store]


def _new_names_by_id(cluster: StoreCluster, plan: ApplyPlan) -> dict[str, str]:
    names = (update.policy.name for update in plan.updates if update.is_new)
    return {derive_policy_id(cluster.public_key, name): name for name in names}


def _refuse_sealing(plan: ApplyPlan) -> None:
    """Raises if the plan seals a policy. That takes an operator, to be its first recipient."""
    for update in plan.updates:
        if update.policy.access.sealed:
            raise recipients.no_operators_error(update.policy.name)


def _require_approval_of_losses(
    context: AdminContext, queue: ApprovalQueue, plan: ApplyPlan
) -> dict[str, Unprotect]:
    """Returns an approved statement for each policy that loses protection, or raises ApprovalNeeded."""
    requests = []
    with context.catalog.write() as db:
        for name, loss in plan.losses.items():
            statement = _statement_for_loss(db, name, loss)
            summary = f"Unseal {name}" if loss.unseals else f"Loosen {name} ({statement.losses[0]})"
            requests.append((statement, queue.submit(db, statement, summary)))
    approval_queue.raise_if_unapproved(pending for _, pending in requests)
    return {
        statement.policy: approval_queue.with_approvals(statement, pending) for statement, pending in requests
    }


def _statement_for_loss(db: Connection, name: str, loss: ProtectionLoss) -> Unprotect:
    action = "unseal" if loss.unseals else "loosen"
    statement = approval_queue.unprotect_statement(db, get_policy(db, name), action)
    return statement.model_copy(update={"losses": (*loss.loosened, *loss.takeovers)})


def _commit_policies(
    context: AdminContext,
    queue: ApprovalQueue,
    files: PolicyFiles,
    expected: ApplyPlan,
    approved: Mapping[str, Unprotect],
    lost: Sequence[str],
) -> tuple[ApplyPlan, list[PendingRequest]]:
    """Stores every policy in one transaction. Returns what it did, and the requests for dates that wait."""
    cluster, has_operators, waiting = context.cluster, queue.roster is not None, []
    # Slow work comes first, because proxies cannot write while the transaction is open.
    has_dates = any(policy.expires for policy in files.policies)
    skews = list(cluster.clock_skews().results.values()) if has_dates else []
    new_policies = [update.policy for update in expected.updates if update.is_new]
    new_keys = {policy.name: Kek.generate(policy.key.algorithm) for policy in new_policies}
    key_ids = {derive_policy_id(cluster.public_key, name): kek.id for name, kek in new_keys.items()}
    with unused_keys.noting_new_keys(context.home, key_ids) as keep_keys, context.catalog.write() as db:
        plan = make_plan(db, files)  # Another command may have come in between.
        rows = {row.name: row for row in list_policies(db)}
        if has_operators:
            _consume_approvals(db, cluster, plan, rows, approved)
        _close_outdated_requests(db, plan, rows)
        for update in plan.updates:
            if not update.has_effect:
                continue
            policy, row, kek = update.policy, rows.get(update.policy.name), new_keys.get(update.policy.name)
            match choose_date_handling(
                row, update, schedules.clock(), has_operators=has_operators, is_lost=policy.name in lost
            ):
                case DateHandling.SECOND_PASS:
                    store_policy(db, cluster, policy.model_copy(update={"expires": None}), None, kek)
                case DateHandling.AWAIT_APPROVAL:
                    _store_with_old_dates(db, cluster, row, policy, kek)
                    waiting.append(_request_dates(db, queue, policy))
                case DateHandling.APPLY:
                    store_policy(db, cluster, policy, row.id if row else None, kek)
                    if update.changes_contract:
                        _record_dates(db, cluster, policy.name, skews)
        publish_epoch(db)
        keep_keys()
    return plan, [pending for pending in waiting if pending]


def _consume_approvals(
    db: Connection,
    cluster: StoreCluster,
    plan: ApplyPlan,
    rows: Mapping[str, PolicyRow],
    approved: Mapping[str, Unprotect],
) -> None:
    """Uses up the approvals. Raises unless each loss in the plan is exactly the one that was approved."""
    for name, loss in plan.losses.items():
        statement = approved.get(name)
        unsigned = statement and statement.model_copy(update={"approvals": ()})
        is_same = unsigned == _statement_for_loss(db, name, loss)
        approval_queue.consume_approvals(db, cluster, rows[name], statement if is_same else None)


def _close_outdated_requests(db: Connection, plan: ApplyPlan, rows: Mapping[str, PolicyRow]) -> None:
    for policy in (update.policy for update in plan.updates if not update.is_new):
        approval_queue.close_outdated_expiry_requests(db, rows[policy.name].id, (policy.expires, policy.wait))


def _store_with_old_dates(
    db: Connection, cluster: StoreCluster, row: PolicyRow | None, policy: Policy, kek: Kek | None
) -> None:
    """Stores all of a policy except its `expires` and `wait`. New protection must not wait for operators."""
    old = Policy.from_json(row.document) if row else policy.model_copy(update={"expires": None})
    meanwhile = policy.model_copy(update={"expires": old.expires, "wait": old.wait})
    if row is None or meanwhile.to_json() != row.document:
        store_policy(db, cluster, meanwhile, row.id if row else None, kek)


def _request_dates(db: Connection, queue: ApprovalQueue, policy: Policy) -> PendingRequest | None:
    """Asks operators to approve the schedule that follows from the policy's `expires` and `wait`."""
    row, moment = get_policy(db, policy.name), schedules.clock()
    schedule = schedules.next_schedule(row, _lifecycle_under(row, policy, moment).dates, moment)
    summary = f"Let {row.name} expire, with destruction at {schedule.destroy_at}"
    return queue.submit(db, schedule, summary, on_approval=OnApproval(contract=(policy.expires, policy.wait)))


def _record_dates(db: Connection, cluster: StoreCluster, name: str, skews: list[float]) -> None:
    """Signs the schedule that follows from the `expires` and `wait` that have just been stored."""
    row, moment = get_policy(db, name), schedules.clock()
    before = PolicyLifecycle.from_row(row)
    after = lifecycle.apply_contract(before, moment)
    if brings_destruction_forward(before, after):
        lifecycle.check_clock(skews)
    schedules.record_change(db, cluster, row, after, moment)


def _lifecycle_under(row: PolicyRow, policy: Policy, moment: datetime) -> PolicyLifecycle:
    """The lifecycle that the row would have with this policy's `expires` and `wait`."""
    return lifecycle.apply_contract(PolicyLifecycle.from_row(replace(row, document=policy.to_json())), moment)


def _apply_second_pass(
    context: AdminContext, files: PolicyFiles, first: ApplyPlan, lost: Sequence[str]
) -> ApplyPlan:
    """Applies the files again, now that the lost policies are in the catalog.

    This time they adopt the stores' schedules, and the files' dates are a change to those like any other.
    """
    second = _apply(context, files)
    notes = [
        f"The stores had dates for an earlier {name}, which may still stand. See `cpod status`."
        for name in lost
    ]
    warnings = list(dict.fromkeys([*first.warnings, *second.warnings, *notes]))
    return replace(
        first,
        warnings=warnings,
        waiting=second.waiting,
        error=second.error,
        lacks_policies=second.lacks_policies,
    )
