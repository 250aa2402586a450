"""The work that falls due with nobody present.

This machine's clock only says when to ask. A key is ordered destroyed here only if the operator has
ordered it before, or if the stores' receipts show that it is already beyond recovery.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

from sqlalchemy import Connection

from cpod.admin.approvals.queue import ApprovalNeeded
from cpod.admin.context import AdminContext
from cpod.admin.erasure import erase as erasure
from cpod.admin.generations import list_generations
from cpod.admin.lifecycle import revocation, schedules
from cpod.admin.lifecycle.destruction import (
    KeyDestruction,
    destroy_generations,
    forward_receipts,
    logged_receipts,
    wait_for_leases,
)
from cpod.admin.lifecycle.key_state import has_ended, mark_ended_policies
from cpod.audit import log as audit_log
from cpod.audit import witnesses
from cpod.auth import operators
from cpod.catalog.policies import PolicyRow, get_policy, list_policies
from cpod.errors import CpodError
from cpod.state.snapshot import manifest_of
from cpod.stores.cluster import StoreCluster
from cpod_keystore.protocol.formats import Manifest, Order

_TURN_SECONDS = 30


@dataclass(slots=True)
class UpkeepReport:
    done: list[str] = field(default_factory=list)
    waiting: list[str] = field(default_factory=list)  # For stores or operators. The next run asks again.
    errors: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # Asked again too, but nothing depends on the answer.


def has_missed_schedules(context: AdminContext) -> bool:
    """Whether the catalog is older than what the stores were told."""
    with context.catalog.read() as db:
        return bool(schedules.find_newer_schedules(context.cluster, list_policies(db)))


def list_due_work(context: AdminContext) -> set[str]:
    """A label for each piece of work. Changes nothing, and needs no deployment key."""
    with context.catalog.read() as db:
        rows = list_policies(db)
        work = {f"{row.name} {row.store_task}" for row in rows if row.store_task not in (None, row.settled)}
        work.update(key.key_id for row in rows for key, _ in unsigned_rotations(db, context.cluster, row))
        work.update(job.__name__ for job in (erasure, witnesses) if job.is_due(db))
    work.update(f"{name} is behind" for name in schedules.find_newer_schedules(context.cluster, rows))
    dated = (row for row in rows if row.term and not row.state.is_ended)
    return work | {f"{row.name} has ended" for row in dated if has_ended(context.cluster, row)}


def run_upkeep(context: AdminContext) -> UpkeepReport:
    """One policy's trouble holds up no other work. Of several runs at once, one does it."""
    report = UpkeepReport()

    def attempt(work: Callable[[], object]) -> None:
        try:
            work()
        except ApprovalNeeded as needed:
            report.waiting += map(str, needed.waiting)
        except CpodError as error:
            report.errors.append(str(error))

    with context.catalog.read() as db:
        rows = list_policies(db)
    for name in schedules.adopt_newer_schedules(context, rows):
        report.done.append(f"{name}: the catalog took over newer dates from the stores.")
    for name in schedules.list_policies_without_quorum(context.cluster, rows):
        report.waiting.append(f"{name}: too few stores answer to tell whether its dates are up to date.")
    # Dates come before the turn, because a proxy that is starting must not serve without them.
    with context.catalog.named_lock("upkeep", _TURN_SECONDS) as is_mine:
        if not is_mine:
            report.waiting.append("Another process is doing the upkeep.")
            return report
        attempt(partial(_spread_roster, context, report))
        for row in rows:
            attempt(partial(_tend, context, row.name, report))
        attempt(partial(_erase, context, report))
        attempt(context.sync_log)
    return report


def unsigned_rotations(
    db: Connection, cluster: StoreCluster, row: PolicyRow
) -> Iterator[tuple[Manifest, Order]]:
    """Retired generations of which some store has yet to destroy its fragment, each with its order."""
    if row.state.is_ended or manifest_of(row).generation == 1:
        return
    orders = [order for order in audit_log.entries(db, row.id, Order).values() if order.reason == "rotation"]
    for key in list_generations(db, cluster, row):
        order = next((order for order in reversed(orders) if order.covers(key)), None)
        # With no receipt at all the rotation is unfinished, and its own steps come first.
        if order and key.key_id != row.key_id and 0 < len(logged_receipts(db, cluster, key)) < key.n:
            yield key, order


def _spread_roster(context: AdminContext, report: UpkeepReport) -> None:
    """A store with an old roster would refuse what the new operators approve."""
    with context.catalog.read() as db:
        if operators.current_roster(db, context.cluster) is None:
            return
    if enacted := operators.sync_rosters(context.catalog, context.cluster):
        report.waiting += [
            f"{store} lacks the operators: {why}" for store, why in sorted(enacted.stores_behind.items())
        ]


def _tend(context: AdminContext, name: str, report: UpkeepReport) -> None:
    with context.catalog.read() as db:
        row = get_policy(db, name)
        retired = list(unsigned_rotations(db, context.cluster, row))
    is_unsettled = row.store_task not in (None, row.settled)
    failures: dict[str, str] = {}
    keys: list[KeyDestruction] = []
    if mark_ended_policies(context, [row]) or (row.state.is_ended and is_unsettled):
        outcome = revocation.finish_revocation(context, name)
        if outcome.error:
            report.waiting.append(f"{name}: {outcome.error}")
        else:
            report.done.append(f"{name}: destroyed.")
        keys += outcome.keys
    else:
        if is_unsettled:
            delivery = schedules.deliver_schedule(context, name)
            failures.update(delivery.failures)
            if delivery.error:
                report.waiting.append(f"{name}: {delivery.error}")
            elif not failures:
                report.done.append(f"{name}: every store has its dates.")
        for key, order in retired:
            (result,) = destroy_generations(context, [key], order)
            if result.is_destroyed and result.failures:
                # The order may be older than the store's Term or roster.
                result = wait_for_leases(context, forward_receipts(context, key))
            keys.append(result)
            if not result.failures:
                report.done.append(f"{name}: every store has destroyed generation {key.generation}.")
    out_of_use = {store.identity.id for store in context.cluster.identity.registry().stores if store.retired}
    for ended in keys:
        for store, reason in ended.failures.items():
            if store in out_of_use and ended.error is None:
                report.notes.append(
                    f"{name}: generation {ended.manifest.generation} is destroyed, "
                    f"without a receipt from the retired {store}: {reason}"
                )
            else:
                failures[store] = reason
    report.waiting += [f"{name}: {store}: {reason}" for store, reason in sorted(failures.items())]


def _erase(context: AdminContext, report: UpkeepReport) -> None:
    with context.catalog.read() as db:
        if not erasure.is_due(db):
            return
    stuck = [f"{one.policy}: {one.error}" for one in erasure.run_due_rotations(context) if one.error]
    with context.catalog.read() as db:
        if stuck or erasure.is_due(db):
            report.waiting += stuck or ["Some erasures or rotations are not finished."]
        else:
            report.done.append("Pending erasures and rotations are finished.")
