"""Signing Terms, getting them to the stores, and learning from the stores what the catalog has missed.

A Term is in the log before any store sees it. One that brings destruction no later is in force at once.
One that puts it off waits as `next_term` until k stores with a fragment have it, so that no
policy looks safe before it is.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Literal

from sqlalchemy import Connection

from cpod.admin.approvals.queue import schedule_sequence
from cpod.admin.context import AdminContext
from cpod.admin.generations import list_generations
from cpod.admin.lifecycle.destruction import logged_receipts
from cpod.audit import log as audit_log
from cpod.catalog.epochs import publish_epoch
from cpod.catalog.policies import PolicyRow, get_policy, update_policy
from cpod.policy import Policy
from cpod.policy.times import format_utc
from cpod.state import lifecycle
from cpod.state.lifecycle import PolicyLifecycle, ScheduleDates
from cpod.state.snapshot import manifest_of
from cpod.stores.cluster import FragmentState, StoreCluster
from cpod.stores.oversight import schedule_recency
from cpod_keystore.protocol.approvals import Approval
from cpod_keystore.protocol.formats import DestructionSchedule, Manifest
from cpod_keystore.protocol.statements import Label, Statement, Time


class Suspension(Statement):
    """The audit log's entry for `suspend` and `resume`."""

    type: Literal["cpod/hold/v1"] = "cpod/hold/v1"
    policy_id: Label
    suspended: bool
    changed_at: Time


@dataclass(frozen=True, slots=True)
class ScheduleDelivery:
    """How far a policy's newest Term has got."""

    confirmed: tuple[str, ...] = ()
    needed: int = 0
    failures: Mapping[str, str] = field(default_factory=dict)
    postpones: bool = False
    voids_approvals: bool = False
    only_confirms: bool = False  # The catalog had no date to put off, but it may be behind the stores.

    @property
    def has_quorum(self) -> bool:
        return len(self.confirmed) >= self.needed

    @property
    def error(self) -> str | None:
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
    return datetime.now(UTC).replace(microsecond=0)


def brings_destruction_forward(row: PolicyRow, life: PolicyLifecycle) -> bool:
    """Whether a decision sets a date of destruction or makes it earlier, which operators must approve."""
    return ScheduleDates.from_schedule(row.next_term or row.term).postpones(life.dates)


def next_schedule(row: PolicyRow, dates: ScheduleDates, now: datetime) -> DestructionSchedule:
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
    life: PolicyLifecycle,
    now: datetime,
    *,
    approvals: tuple[Approval, ...] = (),
    even_if_same: bool = False,
) -> None:
    """Stores a decision. Call in a write transaction, raise the epoch, and `deliver` after the commit."""
    if life.is_suspended != row.on_hold:
        hold = Suspension(policy_id=row.id, suspended=life.is_suspended, changed_at=format_utc(now))
        audit_log.append(db, row.id, cluster.identity.sign(hold))
    in_force, waiting = row.term, row.next_term
    if even_if_same or life.dates != ScheduleDates.from_schedule(waiting or in_force):
        term = next_schedule(row, life.dates, now).model_copy(update={"approvals": approvals})
        term = cluster.identity.sign(term)
        audit_log.append(db, row.id, term)
        puts_off = life.dates.postpones(ScheduleDates.from_schedule(in_force))
        in_force, waiting = (in_force, term.to_json()) if puts_off else (term.to_json(), None)
    _store(db, row, in_force, waiting, on_hold=life.is_suspended)


def deliver_schedule(context: AdminContext, name: str) -> ScheduleDelivery:
    """Sends the newest Term to every store of the policy's key. It signs nothing."""
    with context.catalog.read() as db:
        row = get_policy(db, name)
        if row.state.is_ended or (text := row.next_term or row.term) is None:
            return ScheduleDelivery()
        # During a rotation two generations are alive, perhaps at different stores.
        alive = [
            key
            for key in list_generations(db, context.cluster, row)
            if key.key_id == row.key_id
            or len(logged_receipts(db, context.cluster, key)) < key.receipts_needed
        ]
    current = manifest_of(row)
    term, puts_off = DestructionSchedule.from_json(text), row.next_term is not None
    answers = context.cluster.set_schedule(term, alive)
    if answers.failures and (approved := _approved_before(context, term)):
        # A store that missed the approved date takes a later Term that repeats it for a new one.
        context.cluster.set_schedule(approved, alive)
        answers = context.cluster.set_schedule(term, alive)
    told = tuple(sorted(store for store in answers.results if current.placement_at(store)))
    if puts_off:
        told = confirm_key_is_safe(context.cluster, current, ScheduleDates.from_schedule(term)).confirmed
    needed = lifecycle.stores_needed(current, postpones=puts_off) if puts_off or term.destroy_at else 0
    delivery = ScheduleDelivery(told, needed, answers.failures, puts_off)
    with context.catalog.write() as db:
        latest = get_policy(db, name)
        if latest.store_task == row.store_task:
            update_policy(db, row.id, settled=None if answers.failures else row.store_task)
            if puts_off and delivery.has_quorum:
                _store(db, latest, text, None, on_hold=latest.on_hold)
                publish_epoch(db)
    return delivery


def confirm_key_is_safe(cluster: StoreCluster, key: Manifest, wanted: ScheduleDates) -> ScheduleDelivery:
    """The stores that hold their fragment and will keep it for as long as is wanted."""
    answers, holdings = cluster.schedules_by_store([key.policy_id]), cluster.fragment_states(key)
    safe = [
        store
        for store, obeyed in answers.results.items()
        if holdings.get(store) is FragmentState.PRESENT
        and not any(wanted.postpones(ScheduleDates.from_schedule(one)) for one in obeyed)
    ]
    silent = {store: why for store, why in answers.failures.items() if store in holdings}
    return ScheduleDelivery(tuple(sorted(safe)), key.k, silent, only_confirms=True)


def list_policies_without_quorum(cluster: StoreCluster, rows: Sequence[PolicyRow]) -> list[str]:
    """The live policies of which so few stores answer that the others could destroy the key unnoticed."""
    keys = {row.name: manifest_of(row) for row in rows if not row.state.is_ended}
    heard = cluster.schedules_by_store([]).results if keys else {}
    return [name for name, key in keys.items() if sum(one.store in heard for one in key.placements) < key.k]


def _approved_before(context: AdminContext, term: DestructionSchedule) -> DestructionSchedule | None:
    """The approved Term from which this one has its date, or which it extends."""
    if term.approvals or term.destroy_at is None:
        return None
    with context.catalog.read() as db:
        earlier = [
            one
            for one in audit_log.entries(db, term.policy_id, DestructionSchedule).values()
            if one.approvals
        ]
    return earlier[-1] if earlier and not earlier[-1].is_due(format_utc(clock())) else None


def find_newer_schedules(cluster: StoreCluster, rows: Sequence[PolicyRow]) -> dict[str, DestructionSchedule]:
    """By policy name, the Terms that the stores have and the catalog lacks. Only the deployment signs one."""
    live = [row for row in rows if not row.state.is_ended]
    held = cluster.schedules_by_policy([row.id for row in live]) if live else {}
    found = {}
    for row in live:
        newest = max(held.get(row.id, {}).values(), key=schedule_recency, default=None)
        own = row.next_term or row.term
        if newest and (
            own is None or schedule_recency(newest) > schedule_recency(DestructionSchedule.from_json(own))
        ):
            found[row.name] = newest
    return found


def adopt_newer_schedules(context: AdminContext, rows: Sequence[PolicyRow]) -> list[str]:
    """Brings a restored catalog up to the stores' Terms. Returns the names of the policies that changed."""
    found = find_newer_schedules(context.cluster, rows)
    for name, term in found.items():
        with context.catalog.write() as db:
            row = get_policy(db, name)
            own = row.next_term or row.term
            if row.state.is_ended or (
                own and schedule_recency(DestructionSchedule.from_json(own)) >= schedule_recency(term)
            ):
                continue
            before = PolicyLifecycle.from_row(row)
            life = lifecycle.adopt_schedule(before, term)
            if (life.contract_end, life.wait) != (before.contract_end, before.wait):
                contract = {"expires": life.contract_end and format_utc(life.contract_end)}
                if life.wait != before.wait:
                    contract["wait"] = f"{life.wait.total_seconds():.0f}s"
                policy = Policy.from_json(row.document).model_copy(update=contract)
                update_policy(db, row.id, document=policy.to_json())
            audit_log.append(db, row.id, term)
            # A suspension that no store has heard of is not theirs to lift.
            is_untold = row.on_hold and not lifecycle.suspends_at_once(
                DestructionSchedule.from_json(own) if own else None
            )
            # Perhaps only one store has it. `deliver` finds out.
            puts_off = ScheduleDates.from_schedule(term).postpones(ScheduleDates.from_schedule(row.term))
            in_force, waiting = (row.term, term.to_json()) if puts_off else (term.to_json(), None)
            _store(db, row, in_force, waiting, on_hold=life.is_suspended or is_untold)
            publish_epoch(db)
    return list(found)


def _store(
    db: Connection, row: PolicyRow, in_force: str | None, waiting: str | None, *, on_hold: bool
) -> None:
    state = lifecycle.recorded_state(ScheduleDates.from_schedule(in_force), is_suspended=on_hold)
    update_policy(db, row.id, state=state, on_hold=on_hold, term=in_force, next_term=waiting)
