"""Carries out `suspend`, `resume`, `cancel` and a `revoke` that waits."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial

from sqlalchemy import Connection

from cpod.admin.approvals import queue as approval_queue
from cpod.admin.approvals.queue import ApprovalQueue, OnApproval, PendingRequest
from cpod.admin.context import AdminContext
from cpod.admin.lifecycle import schedules
from cpod.admin.lifecycle.key_state import mark_ended_policies
from cpod.admin.lifecycle.schedules import ScheduleDelivery
from cpod.catalog.epochs import publish_epoch
from cpod.catalog.policies import PolicyRow, PolicyState, get_policy, update_policy
from cpod.errors import CpodError
from cpod.policy import Policy
from cpod.state import lifecycle
from cpod.state.lifecycle import PolicyLifecycle, ScheduleDates
from cpod.state.snapshot import manifest_of
from cpod_keystore.protocol.formats import DestructionSchedule

Decision = Callable[[PolicyLifecycle, datetime], PolicyLifecycle]


@dataclass(frozen=True, slots=True)
class Transition:
    policy: str
    state: PolicyState
    dates: ScheduleDates  # In force.
    has_changed: bool
    delivery: ScheduleDelivery
    waiting: PendingRequest | None = None  # The policy is suspended, and its date waits for operators.

    @property
    def error(self) -> str | None:
        """What keeps the change from being complete."""
        return str(self.waiting) if self.waiting else self.delivery.error


def catch_up_with_stores(context: AdminContext, names: Sequence[str]) -> None:
    """Learns what the stores know of these policies, so that nothing is decided on an old catalog."""
    with context.catalog.read() as db:
        rows = [get_policy(db, name) for name in names]
    schedules.adopt_newer_schedules(context, rows)
    mark_ended_policies(context, rows)


def suspend_policies(context: AdminContext, names: Sequence[str]) -> list[Transition]:
    return change(context, names, lifecycle.suspend)


def resume_policies(context: AdminContext, names: Sequence[str]) -> list[Transition]:
    return change(context, names, lifecycle.resume)


def schedule_revocations(
    context: AdminContext, names: Sequence[str], wait: timedelta | None
) -> list[Transition]:
    return change(context, names, partial(lifecycle.schedule_revocation, wait=wait))


def cancel_revocations(context: AdminContext, names: Sequence[str]) -> list[Transition]:
    return change(context, names, lifecycle.cancel_revocation)


def change(context: AdminContext, names: Sequence[str], decide: Decision) -> list[Transition]:
    """Changes all of the policies or none, and returns once every running proxy obeys."""
    catch_up_with_stores(context, names)
    clocks, desk = context.cluster.clock_skews(), ApprovalQueue(context)
    now, changed, waiting, deliveries = schedules.clock(), set(), {}, {}
    # A newer Term is what makes the stores refuse approvals that were given before it.
    voids = desk.roster is not None and decide in (lifecycle.cancel_revocation, lifecycle.resume)
    with context.catalog.write() as db:
        for row in [get_policy(db, name) for name in names]:
            before, asked = PolicyLifecycle.from_row(row), approval_queue.list_revocation_requests(db, row.id)
            after = wanted = decide(before, now)
            if after.dates.destroy_at != before.dates.destroy_at and schedules.brings_destruction_forward(
                row, after
            ):
                lifecycle.check_clock(list(clocks.results.values()))
            must_wait = desk.roster is not None and schedules.brings_destruction_forward(row, after)
            if must_wait:
                after = before if row.state is PolicyState.SCHEDULED else lifecycle.suspend(before, now)
            elif voids and any(one.on_approval.placed_hold for one in asked):
                after = lifecycle.undo_suspension(after, now)
            repeats_date = after.dates.destroy_at == before.dates.destroy_at and (voids or after != before)
            if repeats_date and not _has_heard_enough(row, set(clocks.results)):
                # The Term would repeat a date that the silent stores may know to be out of date.
                if decide is not lifecycle.suspend and not must_wait:
                    raise CpodError(f"Too few stores of {row.name} answered. {clocks.explain()}.")
                after = replace(after, dates=before.dates)
                deliveries[row.name] = ScheduleDelivery(failures=clocks.failures)
            if after != before or voids:
                schedules.record_change(db, context.cluster, row, after, now, even_if_same=voids)
            if after != before or (voids and asked):
                changed.add(row.name)
            if must_wait:
                waiting[row.name] = _ask(db, desk, row, decide, wanted, now)
            elif voids or decide is lifecycle.suspend:
                for one in asked:
                    (approval_queue.close_request if voids else approval_queue.keep_suspension)(db, one)
        publish_epoch(db)
        quorums = {name: manifest_of(get_policy(db, name)).k for name in names}
    for name in names:
        delivery = deliveries.get(name) or schedules.deliver_schedule(context, name)
        deliveries[name] = (
            replace(delivery, needed=quorums[name], voids_approvals=True) if voids else delivery
        )
        if decide is lifecycle.cancel_revocation and not delivery.postpones:
            # A restored catalog knows of nothing to cancel, so only the stores can say that the key is safe.
            with context.catalog.read() as db:
                row = get_policy(db, name)
            kept = schedules.confirm_key_is_safe(
                context.cluster, manifest_of(row), ScheduleDates.from_schedule(row.term)
            )
            if deliveries[name].has_quorum and not kept.has_quorum:
                deliveries[name] = kept
    results = _announce(context, {name: deliveries[name] for name in names}, changed)
    return [replace(result, waiting=waiting.get(result.policy)) for result in results]


def apply_approved_schedule(context: AdminContext, name: str, subject: str) -> Transition:
    """Puts in force the Term that a request has gathered its approvals for."""
    catch_up_with_stores(context, [name])
    desk = ApprovalQueue(context)
    with context.catalog.write() as db:
        asked, row = desk.find(db, subject), get_policy(db, name)
        term = approval_queue.with_approvals(asked.request.statement, asked)
        if not isinstance(term, DestructionSchedule) or term.policy_id != row.id:
            raise CpodError(f"Request {asked.request.id} sets no date for {name}.")
        if contract := asked.on_approval.contract:
            policy = Policy.from_json(row.document)
            policy = policy.model_copy(update={"expires": contract[0], "wait": contract[1]})
            update_policy(db, row.id, document=policy.to_json())
        on_hold = row.on_hold and not asked.on_approval.placed_hold
        life = replace(
            PolicyLifecycle.from_row(row), dates=ScheduleDates.from_schedule(term), is_suspended=on_hold
        )
        schedules.record_change(db, context.cluster, row, life, schedules.clock(), approvals=term.approvals)
        approval_queue.close_request(db, asked)
        publish_epoch(db)
    return _announce(context, {name: schedules.deliver_schedule(context, name)}, [name])[0]


def _ask(
    db: Connection,
    desk: ApprovalQueue,
    before: PolicyRow,
    decide: Decision,
    wanted: PolicyLifecycle,
    now: datetime,
) -> PendingRequest | None:
    row = get_policy(db, before.name)
    earlier, live = approval_queue.list_revocation_requests(db, row.id), desk.list_pending(db)
    sequel = OnApproval(
        placed_hold=row.on_hold > before.on_hold or any(one.on_approval.placed_hold for one in earlier)
    )
    for one in earlier:
        if isinstance(term := one.request.statement, DestructionSchedule):
            # Repeating `revoke` keeps the date, and so the approvals that it has.
            as_asked = replace(wanted, dates=ScheduleDates.from_schedule(term))
            if one in live and decide(as_asked, now) == as_asked:
                return one
            approval_queue.close_request(db, one)
    term = schedules.next_schedule(row, wanted.dates, now)
    return desk.submit(db, term, f"Destroy {row.name} at {term.destroy_at}", on_approval=sequel)


def _announce(
    context: AdminContext,
    deliveries: Mapping[str, ScheduleDelivery],
    changed: Collection[str],
) -> list[Transition]:
    with context.change() as db:
        rows = [get_policy(db, name) for name in deliveries]
    return [
        Transition(
            row.name,
            lifecycle.state_at(row, schedules.clock()),
            ScheduleDates.from_schedule(row.term),
            row.name in changed,
            deliveries[row.name],
        )
        for row in rows
    ]


def _has_heard_enough(row: PolicyRow, answered: set[str]) -> bool:
    manifest = manifest_of(row)
    heard = sum(place.store in answered for place in manifest.placements)
    return heard >= min(manifest.k, manifest.receipts_needed)
