"""Carries out `suspend`, `resume`, `cancel` and a `revoke` that waits."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

from sqlalchemy import Connection

from cpod.admin.approvals import queue as approval_queue
from cpod.admin.approvals.queue import Desk, Pending, Sequel
from cpod.admin.lifecycle import schedules
from cpod.admin.lifecycle.key_status import notice_ends
from cpod.admin.lifecycle.schedules import Delivery
from cpod.audit import witnesses
from cpod.catalog import Catalog
from cpod.catalog.epochs import publish, wait_for_proxies
from cpod.catalog.policies import PolicyRow, State, get_policy, update_policy
from cpod.errors import CpodError
from cpod.policy import Policy
from cpod.state import lifecycle
from cpod.state.lifecycle import Dates, Life
from cpod.state.snapshot import manifest_of
from cpod.stores.cluster import Custody
from cpod_keystore.protocol.formats import Term

Decision = Callable[[Life, datetime], Life]


@dataclass(frozen=True, slots=True)
class Transition:
    policy: str
    state: State
    dates: Dates  # In force.
    has_changed: bool
    delivery: Delivery
    waiting: Pending | None = None  # The policy is suspended, and its date waits for operators.


def catch_up(catalog: Catalog, custody: Custody, names: Sequence[str]) -> None:
    """Learns what the stores know of these policies, so that nothing is decided on an old catalog."""
    with catalog.read() as db:
        rows = [get_policy(db, name) for name in names]
    schedules.adopt(catalog, custody, rows)
    notice_ends(catalog, custody, rows)


def change(catalog: Catalog, custody: Custody, names: Sequence[str], decide: Decision) -> list[Transition]:
    """Changes all of the policies or none, and returns once every running proxy obeys."""
    catch_up(catalog, custody, names)
    clocks, desk = custody.clocks(), Desk(catalog, custody)
    now, changed, waiting, deliveries = schedules.clock(), set(), {}, {}
    # A newer Term is what makes the stores refuse approvals that were given before it.
    voids = desk.roster is not None and decide in (lifecycle.cancel, lifecycle.resume)
    with catalog.write() as db:
        for row in [get_policy(db, name) for name in names]:
            before, asked = Life.of(row), approval_queue.revocations(db, row.id)
            after = wanted = decide(before, now)
            if after.dates.destroy_at != before.dates.destroy_at and schedules.brings_forward(row, after):
                lifecycle.check_clock(list(clocks.results.values()))
            must_wait = desk.roster is not None and schedules.brings_forward(row, after)
            if must_wait:
                after = before if row.state is State.SCHEDULED else lifecycle.suspend(before, now)
            elif voids and any(one.sequel.placed_hold for one in asked):
                after = lifecycle.lift_hold(after, now)
            repeats_date = after.dates.destroy_at == before.dates.destroy_at and (voids or after != before)
            if repeats_date and not _has_heard_enough(row, set(clocks.results)):
                # The Term would repeat a date that the silent stores may know to be out of date.
                if decide is not lifecycle.suspend and not must_wait:
                    raise CpodError(f"Too few stores of {row.name} answered. {clocks.explain()}.")
                after = replace(after, dates=before.dates)
                deliveries[row.name] = Delivery(failures=clocks.failures)
            if after != before or voids:
                schedules.record(db, custody, row, after, now, even_if_same=voids)
            if after != before or (voids and asked):
                changed.add(row.name)
            if must_wait:
                waiting[row.name] = _ask(db, desk, row, decide, wanted, now)
            elif voids or decide is lifecycle.suspend:
                for one in asked:
                    (approval_queue.close if voids else approval_queue.keep_hold)(db, one)
        publish(db)
        quorums = {name: manifest_of(get_policy(db, name)).k for name in names}
    for name in names:
        delivery = deliveries.get(name) or schedules.deliver(catalog, custody, name)
        deliveries[name] = (
            replace(delivery, needed=quorums[name], voids_approvals=True) if voids else delivery
        )
        if decide is lifecycle.cancel and not delivery.puts_off:
            # A restored catalog knows of nothing to cancel, so only the stores can say that the key is safe.
            with catalog.read() as db:
                row = get_policy(db, name)
            kept = schedules.keepers(custody, manifest_of(row), Dates.of(row.term))
            if deliveries[name].counts and not kept.counts:
                deliveries[name] = kept
    results = _announce(catalog, custody, {name: deliveries[name] for name in names}, changed)
    return [replace(result, waiting=waiting.get(result.policy)) for result in results]


def enact(catalog: Catalog, custody: Custody, name: str, subject: str) -> Transition:
    """Puts in force the Term that a request has gathered its approvals for."""
    catch_up(catalog, custody, [name])
    desk = Desk(catalog, custody)
    with catalog.write() as db:
        asked, row = desk.find(db, subject), get_policy(db, name)
        term = approval_queue.granted(asked.request.statement, asked)
        if not isinstance(term, Term) or term.policy_id != row.id:
            raise CpodError(f"Request {asked.request.id} sets no date for {name}.")
        if contract := asked.sequel.contract:
            policy = Policy.from_json(row.document)
            policy = policy.model_copy(update={"expires": contract[0], "wait": contract[1]})
            update_policy(db, row.id, document=policy.to_json())
        on_hold = row.on_hold and not asked.sequel.placed_hold
        life = replace(Life.of(row), dates=Dates.of(term), on_hold=on_hold)
        schedules.record(db, custody, row, life, schedules.clock(), approvals=term.approvals)
        approval_queue.close(db, asked)
        publish(db)
    return _announce(catalog, custody, {name: schedules.deliver(catalog, custody, name)}, [name])[0]


def _ask(
    db: Connection, desk: Desk, before: PolicyRow, decide: Decision, wanted: Life, now: datetime
) -> Pending | None:
    row = get_policy(db, before.name)
    earlier, live = approval_queue.revocations(db, row.id), desk.pending(db)
    sequel = Sequel(
        placed_hold=row.on_hold > before.on_hold or any(one.sequel.placed_hold for one in earlier)
    )
    for one in earlier:
        if isinstance(term := one.request.statement, Term):
            # Repeating `revoke` keeps the date, and so the approvals that it has.
            as_asked = replace(wanted, dates=Dates.of(term))
            if one in live and decide(as_asked, now) == as_asked:
                return one
            approval_queue.close(db, one)
    term = schedules.draft(row, wanted.dates, now)
    return desk.ask(db, term, f"Destroy {row.name} at {term.destroy_at}", sequel=sequel)


def _announce(
    catalog: Catalog, custody: Custody, deliveries: Mapping[str, Delivery], changed: Collection[str]
) -> list[Transition]:
    with catalog.write() as db:
        rows = [get_policy(db, name) for name in deliveries]
        epoch = publish(db)
    wait_for_proxies(catalog, epoch)
    witnesses.sync_log(catalog, custody)
    return [
        Transition(
            row.name,
            lifecycle.state_at(row, schedules.clock()),
            Dates.of(row.term),
            row.name in changed,
            deliveries[row.name],
        )
        for row in rows
    ]


def _has_heard_enough(row: PolicyRow, answered: set[str]) -> bool:
    manifest = manifest_of(row)
    heard = sum(place.store in answered for place in manifest.placements)
    return heard >= min(manifest.k, manifest.receipts_needed)
