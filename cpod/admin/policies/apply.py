"""Putting policy files in force."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from sqlalchemy import Connection

from cpod.admin.approvals import queue as approval_queue
from cpod.admin.approvals.queue import ApprovalQueue, OnApproval, PendingRequest
from cpod.admin.approvals.request import Unprotect
from cpod.admin.context import AdminContext
from cpod.admin.generations import create_generation
from cpod.admin.lifecycle import schedules, transitions
from cpod.admin.lifecycle.key_state import has_ended, has_unknown_policy_ended
from cpod.admin.policies.plan import ApplyPlan, make_plan, revoked_name_error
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
from cpod.errors import CpodError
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


def apply_files(context: AdminContext, paths: Iterable[Path | str], *, dry_run: bool = False) -> ApplyPlan:
    return apply_policies(context, PolicyFiles(read_texts(paths)), dry_run=dry_run)


def apply_policies(context: AdminContext, files: PolicyFiles, *, dry_run: bool = False) -> ApplyPlan:
    """Applies all of the policies or none, and returns once every running proxy obeys them."""
    with context.catalog.read() as db:
        names = {policy.name for policy in files.policies}
        existing = [row for row in list_policies(db) if row.name in names]
        require_signed_policies(db, list(map(LoadedPolicy.from_row, existing)), context.cluster.public_key)
        plan = make_plan(db, files)
    for known in existing:
        # The stores know of a revocation even if the catalog has been restored from before it.
        if has_ended(context.cluster, known):
            raise revoked_name_error(files, known.name)
    dated_at_stores = _known_to_stores(context.cluster, files, plan)
    if dry_run:
        return plan
    transitions.catch_up_with_stores(context, [row.name for row in existing])
    desk, waiting = ApprovalQueue(context), []
    for update in plan.updates:
        if desk.roster is None and update.policy.access.sealed:
            raise recipients.no_operators_error(update.policy.name)
    approved = _approved_losses(context, desk, plan)
    is_dated = any(policy.expires for policy in files.policies)
    skews = list(context.cluster.clock_skews().results.values()) if is_dated else []
    # RSA keys are slow to make, and proxies cannot write while the transaction is open.
    fresh = {
        update.policy.name: Kek.generate(update.policy.key.algorithm)
        for update in plan.updates
        if update.is_new
    }
    with context.catalog.write() as db:
        plan = make_plan(db, files)  # Another command may have come in between.
        rows = {row.name: row for row in list_policies(db)}
        for name, loss in plan.losses.items() if desk.roster else ():
            asked = approved.get(name)
            is_same = asked and asked.model_copy(update={"approvals": ()}) == _unprotect(db, name, loss)
            approval_queue.consume_approvals(db, context.cluster, rows[name], asked if is_same else None)
        for policy in (update.policy for update in plan.updates if not update.is_new):
            approval_queue.close_outdated_expiry_requests(
                db, rows[policy.name].id, (policy.expires, policy.wait)
            )
        for update in (update for update in plan.updates if update.has_effect):
            row, kek = rows.get(update.policy.name), fresh.get(update.policy.name)
            if row is None and update.policy.name in dated_at_stores:
                store_policy(
                    db, context.cluster, update.policy.model_copy(update={"expires": None}), None, kek
                )
            elif desk.roster and _shortens(row, update):
                waiting += _store_without_dates(db, context.cluster, desk, row, update.policy, kek)
            else:
                store_policy(db, context.cluster, update.policy, row.id if row else None, kek)
                _follow_contract(db, context.cluster, update, skews)
        publish_epoch(db)
    deliveries = {name: schedules.deliver_schedule(context, name) for name in sorted(names)}
    # Even with no change: an earlier run may have been killed before the proxies had heard.
    context.announce()
    if dated_at_stores:
        # Now that they are in the catalog, they take over the stores' dates, and the files change those.
        again = apply_policies(context, files)
        notes = [
            f"The stores had dates for an earlier {name}, which may still stand. See `cpod status`."
            for name in dated_at_stores
        ]
        plan = replace(plan, warnings=list(dict.fromkeys([*plan.warnings, *again.warnings, *notes])))
        return replace(plan, waiting=again.waiting)
    for name, delivery in deliveries.items():
        if delivery.error:
            raise CpodError(
                f"{name} was applied, but its dates do not count yet. {delivery.error} Bring back "
                f"{', '.join(sorted(delivery.failures))} and run `cpod upkeep`."
            )
    untold = [
        f"{name}: {store} lacks the new dates ({reason}). `cpod upkeep` tells it when it is back."
        for name, delivery in deliveries.items()
        for store, reason in delivery.failures.items()
    ]
    return ApplyPlan(plan.updates, [*plan.warnings, *untold], waiting)


def _known_to_stores(cluster: StoreCluster, files: PolicyFiles, plan: ApplyPlan) -> list[str]:
    """Policies that are new only because a restore lost them, and have a Term. Refuses any that has ended."""
    new = (update.policy.name for update in plan.updates if update.is_new)
    names = {derive_policy_id(cluster.public_key, name): name for name in new}
    for policy_id, name in names.items():
        if has_unknown_policy_ended(cluster, policy_id):
            raise revoked_name_error(files, name)
    return (
        [names[policy_id] for policy_id, held in cluster.schedules_by_policy(names).items() if held]
        if names
        else []
    )


def _unprotect(db: Connection, name: str, loss: ProtectionLoss) -> Unprotect:
    statement = approval_queue.unprotect_statement(
        db, get_policy(db, name), "unseal" if loss.unseals else "loosen"
    )
    return statement.model_copy(update={"losses": (*loss.loosened, *loss.takeovers)})


def _approved_losses(context: AdminContext, desk: ApprovalQueue, plan: ApplyPlan) -> dict[str, Unprotect]:
    if desk.roster is None:
        return {}
    asked = []
    with context.catalog.write() as db:
        for name, loss in plan.losses.items():
            statement = _unprotect(db, name, loss)
            summary = f"Unseal {name}" if loss.unseals else f"Loosen {name} ({statement.losses[0]})"
            asked.append((statement, desk.submit(db, statement, summary)))
    approval_queue.raise_if_unapproved(pending for _, pending in asked)
    return {
        statement.policy: approval_queue.with_approvals(statement, pending) for statement, pending in asked
    }


def _life_under(row: PolicyRow, policy: Policy) -> PolicyLifecycle:
    return lifecycle.apply_contract(
        PolicyLifecycle.from_row(replace(row, document=policy.to_json())), schedules.clock()
    )


def _shortens(row: PolicyRow | None, update: PolicyUpdate) -> bool:
    if row is None:
        return update.policy.expires is not None
    return update.changes_contract and schedules.brings_destruction_forward(
        row, _life_under(row, update.policy)
    )


def _store_without_dates(
    db: Connection,
    cluster: StoreCluster,
    desk: ApprovalQueue,
    row: PolicyRow | None,
    policy: Policy,
    kek: Kek | None,
) -> list[PendingRequest]:
    """New protection must not wait for operators, so only the dates are held back."""
    old = Policy.from_json(row.document) if row else policy.model_copy(update={"expires": None})
    meanwhile = policy.model_copy(update={"expires": old.expires, "wait": old.wait})
    if row is None or meanwhile.to_json() != row.document:
        store_policy(db, cluster, meanwhile, row.id if row else None, kek)
    row = get_policy(db, policy.name)
    term = schedules.next_schedule(row, _life_under(row, policy).dates, schedules.clock())
    summary = f"Let {row.name} expire, with destruction at {term.destroy_at}"
    asked = desk.submit(db, term, summary, on_approval=OnApproval(contract=(policy.expires, policy.wait)))
    return [asked] if asked else []


def _follow_contract(db: Connection, cluster: StoreCluster, update: PolicyUpdate, skews: list[float]) -> None:
    if not update.changes_contract:
        return
    row, now = get_policy(db, update.policy.name), schedules.clock()
    before = PolicyLifecycle.from_row(row)
    after = lifecycle.apply_contract(before, now)
    if after.dates.destroy_at != before.dates.destroy_at and not after.dates.postpones(before.dates):
        lifecycle.check_clock(skews)
    schedules.record_change(db, cluster, row, after, now)


def store_policy(
    db: Connection, cluster: StoreCluster, policy: Policy, policy_id: str | None, kek: Kek | None
) -> None:
    document = policy.to_json()
    if policy_id is None:
        policy_id = add_policy(db, policy.name, document, derive_policy_id(cluster.public_key, policy.name))
        create_generation(db, cluster, policy.name, policy.key.fragments.k, policy.key.fragments.n, kek)
    else:
        # The new version is made from the catalog's, so signing it would vouch for any edit of that.
        require_signed_policies(db, [LoadedPolicy.from_row(get_policy(db, policy.name))], cluster.public_key)
        update_policy(db, policy_id, document=document)
    entry = AppliedPolicy(policy_id=policy_id, document=document, applied_at=now())
    audit_log.append(db, policy_id, cluster.identity.sign(entry))
