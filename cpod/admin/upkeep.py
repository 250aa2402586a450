"""Upkeep: the work that falls due with nobody present. `cpod serve` runs it, and so does `cpod upkeep`.

It brings the stores and the catalog up to date with each other, collects the receipts for keys whose date has
come, asks again at stores that missed a destruction, makes pending erasures final, and makes backups.

This machine's clock only says when to ask. Apart from the rotations that are due, a key is ordered destroyed
here only if an administrator has ordered that before, or if the stores' receipts show that it is already
beyond recovery.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from sqlalchemy import Connection

from cpod.admin.approvals.queue import ApprovalNeeded
from cpod.admin.backup import safety, scheduled
from cpod.admin.context import AdminContext
from cpod.admin.erasure import erase as erasure
from cpod.admin.generations import list_outstanding
from cpod.admin.keyrings import adopt, publish
from cpod.admin.lifecycle import revocation, schedules
from cpod.admin.lifecycle.destruction import (
    KeyDestruction,
    destroy_fragments,
    forward_receipts,
    logged_receipts,
    wait_for_leases,
)
from cpod.admin.lifecycle.key_state import has_ended, mark_ended_policies
from cpod.admin.lifecycle.outstanding import confirm_generations
from cpod.admin.offsite import kits
from cpod.admin.policies import unused_keys
from cpod.admin.policy_rows import awaits_confirmation, list_live_policies
from cpod.audit import witnesses
from cpod.audit.receipts import find_signers
from cpod.auth import operators
from cpod.catalog import deferred, keyrings, pending_keys, rotations
from cpod.catalog.policies import PolicyRow, get_policy, list_policies
from cpod.errors import CpodError, Unavailable
from cpod.runtime.deferred_entries import index_in_own_process
from cpod.state.snapshot import manifest_of
from cpod.stores.cluster import StoreCluster
from cpod.stores.keyrings import KnownKeyrings
from cpod_keystore.protocol.formats import Manifest, Order

_LOCK_SECONDS = 30  # How long to wait for another process's upkeep.


@dataclass(slots=True)
class UpkeepReport:
    """What one run of upkeep did and could not do, in sentences for a person."""

    done: list[str] = field(default_factory=list)
    waiting: list[str] = field(default_factory=list)  # For stores or operators. The next run asks again.
    errors: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # Tried again too, but nothing depends on it.


def is_behind_stores(context: AdminContext) -> bool:
    """Whether the stores have a newer schedule or key than the catalog, as after a restore."""
    with context.catalog.read() as db:
        rows, live = list_policies(db), list_live_policies(db)
    known = context.cluster.keyrings.list_known([row.id for row in live])
    return bool(
        schedules.find_newer_schedules(context.cluster, rows) or adopt.list_behind(context, live, known)
    )


def list_due_work(context: AdminContext) -> set[str]:
    """A label for each piece of work that is due, by which a caller can tell new work from stuck work.

    It changes nothing, and does not need the deployment's signing key.
    """
    with context.catalog.read() as db:
        rows = list_policies(db)
        work = {f"{row.name} {row.fact_to_confirm}" for row in rows if awaits_confirmation(row)}
        for row in rows:
            work.update(key.key_id for key, _ in _retired_keys_without_receipts(db, context.cluster, row))
        if erasure.is_due(db):
            work.add("erasures")
        if witnesses.is_due(db):
            work.add("audit log")
    if scheduled.is_backup_due(context):
        work.add("backup")
    if kits.is_due(context.home):
        work.add("recovery kit")
    work.update(note.name for note in unused_keys.list_notes(context.home))
    work.update(f"{name} is behind" for name in schedules.find_newer_schedules(context.cluster, rows))
    work |= _list_keyring_work(context, [row for row in rows if not row.state.is_ended])
    dated = (row for row in rows if row.schedule and not row.state.is_ended)
    return work | {f"{row.name} has ended" for row in dated if has_ended(context.cluster, row)}


def _list_keyring_work(context: AdminContext, live: Sequence[PolicyRow]) -> set[str]:
    known = context.cluster.keyrings.list_known([row.id for row in live])
    work = {f"{row.name} has a newer key" for row in adopt.list_behind(context, live, known)}
    with context.catalog.read() as db:
        for row in live:
            work.update(
                f"{store} lacks {row.key_id}" for store in publish.list_stores_lacking(db, row, known[row.id])
            )
            if _has_entries_to_index(db, row):
                work.add(f"{row.name} has entries to index")
    return work


def _has_entries_to_index(db: Connection, row: PolicyRow) -> bool:
    """A sealed policy's entries wait for a search by one of its recipients."""
    return manifest_of(row).access_key is None and deferred.has_entries(db, row.id)


def list_pending_keys(context: AdminContext) -> set[str]:
    """The first pending key of each page that has any. It marks the other closed pages as settled."""
    with context.catalog.read() as db:
        settled, pending = pending_keys.find_settled_pages(db), list(pending_keys.list_pending(db))
    if settled:
        with context.catalog.write() as db:
            pending_keys.mark_settled(db, settled)
    return {(page.used or page.maybe_used)[0] for page in pending}


def run_upkeep(
    context: AdminContext, settle_keys: Callable[[AdminContext, UpkeepReport], None] | None = None
) -> UpkeepReport:
    """Does all of the work that is due. An error in one piece does not hold up the others.

    If several processes run it at once, one of them does the work. `settle_keys` needs a login to the org.
    """
    report = UpkeepReport()

    def attempt(work: Callable[[], object]) -> None:
        try:
            work()
        except ApprovalNeeded as needed:
            report.waiting += map(str, needed.waiting)
        except CpodError as error:
            report.errors.append(str(error))

    attempt(partial(_adopt_keyrings, context, report))
    with context.catalog.read() as db:
        rows = list_policies(db)
    for name in schedules.adopt_newer_schedules(context, rows):
        report.done.append(f"{name}: the catalog took over newer dates from the stores.")
    for name in schedules.list_policies_without_quorum(context.cluster, rows):
        report.waiting.append(f"{name}: too few stores answer to tell whether its dates are up to date.")
    # Keyrings and schedules are adopted without the lock, because a proxy that is starting must not serve
    # without them.
    with context.catalog.named_lock("upkeep", _LOCK_SECONDS) as has_lock:
        if not has_lock:
            report.waiting.append("Another process is doing the upkeep.")
            return report
        attempt(partial(_send_roster, context, report))
        attempt(partial(_remove_unused_keys, context, report))
        for row in rows:
            attempt(partial(_update_policy_at_stores, context, row.name, report))
        with context.catalog.read() as db:
            live = list_live_policies(db)
        known = context.cluster.keyrings.list_known([row.id for row in live])
        for row in live:
            attempt(partial(_tend_keyring, context, row, known[row.id], report))
        if settle_keys:
            attempt(partial(settle_keys, context, report))
        attempt(partial(list_pending_keys, context))
        attempt(partial(_finish_erasures, context, report))
        attempt(context.sync_log)
        attempt(partial(_index_deferred_entries, context, report))
    attempt(partial(_back_up, context, report))  # It may take long, so it holds up no other upkeep.
    return report


def _back_up(context: AdminContext, report: UpkeepReport) -> None:
    if made := scheduled.back_up_if_due(context):
        report.done.append(f"Saved and verified the backup {made}.")
        report.waiting += [safety.SIDE_BACKUPS] if made.side else []
        try:
            scheduled.prune_backups(context, made)
        except Unavailable as error:
            report.notes.append(f"Older backups were not pruned. {error}")
    if kits.is_due(context.home):
        kits.require_sent(context.home)
        report.done.append("Sent the recovery kit.")


def _remove_unused_keys(context: AdminContext, report: UpkeepReport) -> None:
    removal = unused_keys.remove_unused_keys(context)
    report.done += removal.done
    report.notes += removal.left


def _adopt_keyrings(context: AdminContext, report: UpkeepReport) -> None:
    with context.catalog.read() as db:
        live = list_live_policies(db)
    for name in adopt.adopt_where_needed(context, live):
        report.done.append(f"{name}: the catalog took over a newer key from the stores.")


def _tend_keyring(context: AdminContext, row: PolicyRow, known: KnownKeyrings, report: UpkeepReport) -> None:
    """Mends the catalog's and the stores' copies of a policy's keyring, and reports what it cannot mend."""
    if adopt.list_behind(context, [row], {row.id: known}) and not has_ended(context.cluster, row):
        shortage = adopt.find_successors_shortage(context.cluster, row, known)
        report.waiting.append(
            adopt.describe_successors_shortage(shortage)
            if shortage
            else f"{row.name}: a rotation has destroyed this catalog's key, and no keyring within reach "
            "opens all of its key pages. Check the stores, or restore a newer backup."
        )
        return
    if publish.mend_catalogs_copy(context, row, known):
        report.done.append(f"{row.name}: the catalog's keyring was replaced by the stores' copy.")
    if (failures := publish.send_where_lacking(context, row, known)) is not None:
        report.notes += [
            f"{row.name}: {store} lacks the keyring: {why}. If this lasts, run `cpod rotate {row.name}`."
            for store, why in sorted(failures.items())
        ]
        report.done += [] if failures else [f"{row.name}: the stores that lacked its keyring have it."]
    with context.catalog.read() as db:
        if missing := keyrings.count_missing_pages(db, row.key_id):
            report.notes.append(adopt.describe_missing_pages(row.name, missing))


def _index_deferred_entries(context: AdminContext, report: UpkeepReport) -> None:
    with context.catalog.read() as db:
        names = [row.name for row in list_live_policies(db) if _has_entries_to_index(db, row)]
    if names:
        index_in_own_process(context.home, names)
        report.done += [f"{name}: its search index is complete." for name in names]


def _retired_keys_without_receipts(
    db: Connection, cluster: StoreCluster, row: PolicyRow
) -> Iterator[tuple[Manifest, Order]]:
    """Retired generations of which some store has yet to destroy its fragment, each with its order."""
    if row.state.is_ended or manifest_of(row).generation == 1:
        return
    retired = [key for key in list_outstanding(db, cluster, row) if key.key_id != row.key_id]
    signers = find_signers(db, cluster, row.id, retired)
    for key in retired:
        # With fewer receipts the rotation is unfinished, and only its own steps may destroy the key.
        if key.receipts_needed <= len(signers[key.key_id]) < key.n:
            orders = (receipt.order for receipt in logged_receipts(db, cluster, key).values())
            if ordered := [
                order for order in orders if isinstance(order, Order) and order.reason == "rotation"
            ]:
                yield key, ordered[-1]


def _send_roster(context: AdminContext, report: UpkeepReport) -> None:
    """Sends the roster to every store. One with an old roster would refuse what new operators approve."""
    with context.catalog.read() as db:
        if operators.current_roster(db, context.cluster) is None:
            return
    if published := operators.sync_rosters(context.catalog, context.cluster):
        report.waiting += [
            f"{store} lacks the operators: {why}" for store, why in sorted(published.stores_behind.items())
        ]


def _update_policy_at_stores(context: AdminContext, name: str, report: UpkeepReport) -> None:
    """Does whatever the stores have yet to do or confirm for one policy."""
    with context.catalog.read() as db:
        row = get_policy(db, name)
        retired = list(_retired_keys_without_receipts(db, context.cluster, row))
    failures: Mapping[str, str] = {}
    if mark_ended_policies(context, [row]) or (row.state.is_ended and awaits_confirmation(row)):
        keys = _finish_revocation(context, name, report)
    else:
        if awaits_confirmation(row):
            failures = _resend_schedule(context, name, report)
        keys = [_destroy_retired_key(context, name, key, order, report) for key, order in retired]
        _confirm_retired_keys(context, name)
    stores = context.cluster.identity.registry().stores
    report_store_failures(
        report, name, failures, keys, {store.identity.id for store in stores if store.retired}
    )


def _confirm_retired_keys(context: AdminContext, name: str) -> None:
    """An unfinished rotation does this itself, once it has removed those keys' rows."""
    with context.catalog.read() as db:
        row = get_policy(db, name)
        is_rotating = rotations.unfinished_rotation(db, row.id)
        retired = [] if is_rotating else list_outstanding(db, context.cluster, row)[:-1]
    confirm_generations(context, retired)


def _finish_revocation(context: AdminContext, name: str, report: UpkeepReport) -> Sequence[KeyDestruction]:
    result = revocation.finish_revocation(context, name)
    if result.error:
        report.waiting.append(f"{name}: {result.error}")
    else:
        report.done.append(f"{name}: destroyed.")
    return result.keys


def _resend_schedule(context: AdminContext, name: str, report: UpkeepReport) -> Mapping[str, str]:
    """Sends the policy's newest schedule again. Returns why each store that did not confirm it failed."""
    delivery = schedules.deliver_schedule(context, name)
    if delivery.error:
        report.waiting.append(f"{name}: {delivery.error}")
    elif not delivery.failures:
        report.done.append(f"{name}: every store has its dates.")
    return delivery.failures


def _destroy_retired_key(
    context: AdminContext, name: str, key: Manifest, order: Order, report: UpkeepReport
) -> KeyDestruction:
    """Sends a rotation's order again, for the stores that missed it."""
    result = wait_for_leases(context, destroy_fragments(context, key, order))
    if result.is_destroyed and result.failures:
        # A store refuses an order whose approvals are older than its schedule or roster. It takes receipts.
        result = wait_for_leases(context, forward_receipts(context, key))
    if not result.failures:
        report.done.append(f"{name}: every store has destroyed generation {key.generation}.")
    return result


def report_store_failures(
    report: UpkeepReport,
    name: str,
    schedule_failures: Mapping[str, str],
    keys: Sequence[KeyDestruction],
    retired_stores: Collection[str],
) -> None:
    """Adds to the report one line for each store that a policy still waits for. No I/O.

    A retired store may never answer again, so it gets only a note once the key is destroyed without it.
    """
    failures = dict(schedule_failures)
    for key in keys:
        for store, reason in key.failures.items():
            if store in retired_stores and key.error is None:
                report.notes.append(
                    f"{name}: generation {key.manifest.generation} is destroyed, "
                    f"without a receipt from the retired {store}: {reason}"
                )
            else:
                failures[store] = reason
    report.waiting += [f"{name}: {store}: {reason}" for store, reason in sorted(failures.items())]


def _finish_erasures(context: AdminContext, report: UpkeepReport) -> None:
    with context.catalog.read() as db:
        if not erasure.is_due(db):
            return
    results = erasure.run_due_rotations(context, is_unattended=True)
    report.done += [f"{result.policy}: {each}" for result in results for each in result.describe_backups()]
    stuck = [f"{result.policy}: {result.error}" for result in results if result.error]
    with context.catalog.read() as db:
        if stuck or erasure.is_due(db):
            report.waiting += stuck or ["Some erasures or rotations are not finished."]
        else:
            report.done.append("Pending erasures and rotations are finished.")
