"""Destruction schedules: signing them, sending them to the stores, and adopting any that the catalog missed.

A schedule says when a policy is suspended and when its key is destroyed. Stores obey it by their own clocks.
It is always in the audit log before any store sees it. A policy's row has two columns for schedules:

- `term` is the one in force. A new schedule that does not postpone the destruction goes there at once.
- `next_term` is one that postpones or cancels the destruction. It waits there until k stores that have a
  fragment have confirmed it, so that no policy looks safe while the stores could still destroy its key.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Literal

from sqlalchemy import Connection

from cpod.admin.context import AdminContext
from cpod.admin.generations import list_outstanding
from cpod.admin.offsite import kits
from cpod.admin.policy_rows import newest_schedule, schedule_sequence
from cpod.audit import log as audit_log
from cpod.audit.receipts import find_signers
from cpod.catalog.epochs import publish_epoch
from cpod.catalog.policies import PolicyRow, get_policy, update_policy
from cpod.errors import Unavailable
from cpod.policy import Policy
from cpod.policy.times import format_utc
from cpod.state import lifecycle
from cpod.state.lifecycle import PolicyLifecycle, ScheduleDates
from cpod.state.snapshot import manifest_of
from cpod.stores.cluster import FragmentState, StoreCluster, schedule_recency
from cpod_keystore.protocol.approvals import Approval
from cpod_keystore.protocol.formats import DestructionSchedule, Manifest
from cpod_keystore.protocol.statements import Label, Statement, Time
from cpod_keystore.protocol.store import StoreErrorCode


class Suspension(Statement):
    """The audit log's entry for `suspend` and `resume`."""

    type: Literal["cpod/hold/v1"] = "cpod/hold/v1"
    policy_id: Label
    suspended: bool
    changed_at: Time


@dataclass(frozen=True, slots=True)
class ScheduleDelivery:
    """Which stores have confirmed a policy's newest schedule, and whether they are enough."""

    confirmed: tuple[str, ...] = ()
    needed: int = 0
    failures: Mapping[str, str] = field(default_factory=dict)  # By store: why it did not confirm.
    postpones: bool = False  # The schedule postpones or cancels a destruction.
    voids_approvals: bool = False  # It is meant to make the stores refuse earlier approvals.
    only_confirms: bool = False  # Nothing was sent. The stores were only asked whether the key is safe.
    too_late: frozenset[str] = frozenset()  # Stores that had ended the policy before the schedule came.

    @property
    def has_quorum(self) -> bool:
        return len(self.confirmed) >= self.needed

    @property
    def error(self) -> str | None:
        """What is at risk while too few stores have confirmed, or None."""
        if self.has_quorum:
            return None
        if self.only_confirms:
            return (
                f"{self.needed} stores must confirm that they hold a fragment and have no earlier date of "
                f"destruction, and {len(self.confirmed)} do. Until then the key is not known to be safe."
            )
        risk = "the earlier date of destruction stands" if self.postpones else "the key may outlive the date"
        if self.voids_approvals and not self.postpones:
            risk = "approvals given so far could still be used"
        stores = f"{self.needed} stores{' that hold a fragment' if self.postpones else ''}"
        return f"{stores} must have the new dates, and {len(self.confirmed)} do. Until then {risk}."


def clock() -> datetime:
    """This machine's time, in whole seconds as schedules have it."""
    return datetime.now(UTC).replace(microsecond=0)


def next_schedule(row: PolicyRow, dates: ScheduleDates, now: datetime) -> DestructionSchedule:
    """An unsigned schedule with these dates, numbered to follow the policy's newest."""
    return DestructionSchedule(
        policy_id=row.id,
        sequence=schedule_sequence(row) + 1,
        reason=dates.reason,
        suspend_at=format_utc(dates.suspend_at) if dates.suspend_at else None,
        destroy_at=format_utc(dates.destroy_at) if dates.destroy_at else None,
        issued_at=format_utc(now),
    )


def record_change(
    db: Connection,
    cluster: StoreCluster,
    row: PolicyRow,
    after: PolicyLifecycle,
    now: datetime,
    *,
    approvals: tuple[Approval, ...] = (),
    even_if_same: bool = False,
) -> None:
    """Writes a policy's suspension and dates to its row and the log, with a new schedule if the dates differ.

    Call it in a write transaction that publishes an epoch, and call `deliver_schedule` after the commit.
    """
    if after.is_suspended != row.is_suspended:
        suspension = Suspension(policy_id=row.id, suspended=after.is_suspended, changed_at=format_utc(now))
        audit_log.append(db, row.id, cluster.identity.sign(suspension))
    if even_if_same or after.dates != ScheduleDates.from_schedule(newest_schedule(row)):
        unsigned = next_schedule(row, after.dates, now).model_copy(update={"approvals": approvals})
        _add_schedule(db, row, cluster.identity.sign(unsigned), is_suspended=after.is_suspended)
    else:
        _update_row(db, row, row.schedule, row.next_schedule, is_suspended=after.is_suspended)


def deliver_schedule(context: AdminContext, name: str) -> ScheduleDelivery:
    """Sends a policy's newest schedule to every store of its key. It signs nothing.

    A postponement comes into force here, once enough stores have confirmed it.
    """
    with context.catalog.read() as db:
        row = get_policy(db, name)
        if row.state.is_ended or (schedule := newest_schedule(row)) is None:
            return ScheduleDelivery()
        # During a rotation two generations are alive, perhaps at different stores.
        keys = list_outstanding(db, context.cluster, row)
        signers = find_signers(db, context.cluster, row.id, keys)
        alive = [
            key for key in keys if key.key_id == row.key_id or len(signers[key.key_id]) < key.receipts_needed
        ]
    delivery = _send_schedule(
        context, schedule, manifest_of(row), alive, postpones=row.next_schedule is not None
    )
    if kits.list_copyable_stores(context.home):
        try:
            kits.require_sent(context.home)
        except Unavailable as outage:
            # A recovery would bring back the stores' earlier dates.
            delivery = replace(delivery, failures={**delivery.failures, "the recovery kit": str(outage)})
    with context.catalog.write() as db:
        latest = get_policy(db, name)
        # If another command has changed the schedule or the key meanwhile, the answers are out of date.
        if latest.fact_to_confirm == row.fact_to_confirm:
            update_policy(db, row.id, settled=None if delivery.failures else row.fact_to_confirm)
            if delivery.postpones and delivery.has_quorum:
                _update_row(db, latest, row.next_schedule, None, is_suspended=latest.is_suspended)
                publish_epoch(db)
    return delivery


def confirm_key_is_safe(cluster: StoreCluster, key: Manifest, wanted: ScheduleDates) -> ScheduleDelivery:
    """Asks which stores have their fragment and will not destroy it before the wanted date. It takes k."""
    answers, states = cluster.schedules_by_store([key.policy_id]), cluster.fragment_states(key)
    safe = [
        store
        for store, obeyed in answers.results.items()
        if states.get(store) is FragmentState.PRESENT
        and not any(wanted.postpones(ScheduleDates.from_schedule(schedule)) for schedule in obeyed)
    ]
    failures = {store: reason for store, reason in answers.failures.items() if store in states}
    return ScheduleDelivery(tuple(sorted(safe)), key.k, failures, only_confirms=True)


def list_policies_without_quorum(cluster: StoreCluster, rows: Sequence[PolicyRow]) -> list[str]:
    """The live policies of which so few stores answer that the others could destroy the key unnoticed."""
    keys = {row.name: manifest_of(row) for row in rows if not row.state.is_ended}
    answered = cluster.schedules_by_store([]).results if keys else {}
    return [
        name for name, key in keys.items() if sum(place.store in answered for place in key.placements) < key.k
    ]


def find_newer_schedules(cluster: StoreCluster, rows: Sequence[PolicyRow]) -> dict[str, DestructionSchedule]:
    """The schedules that the stores have and the catalog lacks, by policy name.

    One store's answer is enough, because only the deployment can have signed a schedule.
    """
    live = [row for row in rows if not row.state.is_ended]
    at_stores = cluster.schedules_by_policy([row.id for row in live]) if live else {}
    found = {}
    for row in live:
        newest = max(at_stores.get(row.id, {}).values(), key=schedule_recency, default=None)
        if newest and _is_newer(newest, row):
            found[row.name] = newest
    return found


def adopt_newer_schedules(context: AdminContext, rows: Sequence[PolicyRow]) -> list[str]:
    """Brings a restored catalog up to the stores' schedules. Returns the names of the policies concerned."""
    found = find_newer_schedules(context.cluster, rows)
    for name, schedule in found.items():
        with context.catalog.write() as db:
            row = get_policy(db, name)
            if not row.state.is_ended and _is_newer(schedule, row):
                _adopt_schedule(db, row, schedule)
                publish_epoch(db)
    return list(found)


def _send_schedule(
    context: AdminContext,
    schedule: DestructionSchedule,
    current: Manifest,
    alive: Sequence[Manifest],
    *,
    postpones: bool,
) -> ScheduleDelivery:
    """Sends a schedule to the stores of all `alive` generations, and counts those of the `current` one."""
    cluster = context.cluster
    answers = cluster.set_schedule(schedule, alive)
    if answers.failures and (approved := _find_approved_schedule(context, schedule)):
        # To a store that missed the approved schedule, this one sets a date without approvals, so it refuses.
        cluster.set_schedule(approved, alive)
        answers = cluster.set_schedule(schedule, alive)
    if postpones:
        confirmed = confirm_key_is_safe(cluster, current, ScheduleDates.from_schedule(schedule)).confirmed
    else:
        confirmed = tuple(sorted(store for store in answers.results if current.placement_at(store)))
    needed = lifecycle.stores_needed(current, postpones=postpones) if postpones or schedule.destroy_at else 0
    too_late = answers.failed_with(StoreErrorCode.TOO_LATE)
    return ScheduleDelivery(confirmed, needed, answers.failures, postpones, too_late=too_late)


def _find_approved_schedule(
    context: AdminContext, schedule: DestructionSchedule
) -> DestructionSchedule | None:
    """The approved schedule whose date this one repeats or extends, unless that date has passed."""
    if schedule.approvals or schedule.destroy_at is None:
        return None
    with context.catalog.read() as db:
        logged = audit_log.entries(db, schedule.policy_id, DestructionSchedule).values()
    approved = [earlier for earlier in logged if earlier.approvals]
    return approved[-1] if approved and not approved[-1].is_due(format_utc(clock())) else None


def _is_newer(schedule: DestructionSchedule, row: PolicyRow) -> bool:
    known = newest_schedule(row)
    return known is None or schedule_recency(schedule) > schedule_recency(known)


def _adopt_schedule(db: Connection, row: PolicyRow, schedule: DestructionSchedule) -> None:
    """Records a schedule from the stores, with the `expires`, `wait` and suspension that it implies."""
    before = PolicyLifecycle.from_row(row)
    after = lifecycle.adopt_schedule(before, schedule)
    if (after.contract_end, after.wait) != (before.contract_end, before.wait):
        contract = {"expires": after.contract_end and format_utc(after.contract_end)}
        if after.wait != before.wait:
            contract["wait"] = f"{after.wait.total_seconds():.0f}s"
        policy = Policy.from_json(row.document).model_copy(update=contract)
        update_policy(db, row.id, document=policy.to_json())
    # A suspension made during an outage is in no schedule, so the stores' schedule cannot have ended it.
    is_suspended_in_catalog_only = row.is_suspended and not lifecycle.suspends_at_once(newest_schedule(row))
    _add_schedule(db, row, schedule, is_suspended=after.is_suspended or is_suspended_in_catalog_only)


def _add_schedule(
    db: Connection, row: PolicyRow, schedule: DestructionSchedule, *, is_suspended: bool
) -> None:
    """Logs a signed schedule, and puts it in force unless it postpones the destruction.

    A postponement waits for `deliver_schedule`. So does an adopted one, which perhaps only one store has.
    """
    audit_log.append(db, row.id, schedule)
    if ScheduleDates.from_schedule(schedule).postpones(ScheduleDates.from_schedule(row.schedule)):
        _update_row(db, row, row.schedule, schedule.to_json(), is_suspended=is_suspended)
    else:
        _update_row(db, row, schedule.to_json(), None, is_suspended=is_suspended)


def _update_row(
    db: Connection, row: PolicyRow, in_force: str | None, waiting: str | None, *, is_suspended: bool
) -> None:
    state = lifecycle.recorded_state(ScheduleDates.from_schedule(in_force), is_suspended=is_suspended)
    update_policy(db, row.id, state=state, on_hold=is_suspended, term=in_force, next_term=waiting)
