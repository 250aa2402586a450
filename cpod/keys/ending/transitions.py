"""Carries out `suspend`, `resume`, `cancel` and a `revoke` that waits."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

from sqlalchemy import Connection

from cpod.errors import CpodError
from cpod.keys.catalog import Catalog
from cpod.keys.catalog.epochs import publish, wait_for_proxies
from cpod.keys.catalog.policies import PolicyRow, State, get_policy, update_policy
from cpod.keys.control import approvals
from cpod.keys.control.approvals import Desk, Pending, Sequel
from cpod.keys.ending import lifecycle, terms
from cpod.keys.ending.endings import notice_ends
from cpod.keys.ending.lifecycle import Dates, Life
from cpod.keys.ending.terms import Delivery
from cpod.keys.log import witnessing
from cpod.keys.stores.custody import Custody
from cpod.keys.traffic.view import manifest_of
from cpod.policy import Policy
from cpod_keystore.formats import Term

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
    terms.adopt(catalog, custody, rows)
    notice_ends(catalog, custody, rows)


def change(catalog: Catalog, custody: Custody, names: Sequence[str], decide: Decision) -> list[Transition]:
    """Changes all of the policies or none, and returns once every running proxy obeys."""
    catch_up(catalog, custody, names)
    clocks, desk = custody.clocks(), Desk(catalog, custody)
    now, changed, waiting, deliveries = terms.clock(), set(), {}, {}
    # A newer Term is what makes the stores refuse approvals that were given before it.
    voids = desk.roster is not None and decide in (lifecycle.cancel, lifecycle.resume)
    with catalog.write() as db:
        for row in [get_policy(db, name) for name in names]:
            before, asked = Life.of(row), approvals.revocations(db, row.id)
            after = wanted = decide(before, now)
            if after.dates.destroy_at != before.dates.destroy_at and terms.brings_forward(row, after):
                lifecycle.check_clock(list(clocks.results.values()))
            must_wait = desk.roster is not None and terms.brings_forward(row, after)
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
                terms.record(db, custody, row, after, now, even_if_same=voids)
            if after != before or (voids and asked):
                changed.add(row.name)
            if must_wait:
                waiting[row.name] = _ask(db, desk, row, decide, wanted, now)
            elif voids or decide is lifecycle.suspend:
                for one in asked:
                    (approvals.close if voids else approvals.keep_hold)(db, one)
        publish(db)
        quorums = {name: manifest_of(get_policy(db, name)).k for name in names}
    for name in names:
        delivery = deliveries.get(name) or terms.deliver(catalog, custody, name)
        deliveries[name] = (
            replace(delivery, needed=quorums[name], voids_approvals=True) if voids else delivery
        )
        if decide is lifecycle.cancel and not delivery.puts_off:
            # A restored catalog knows of nothing to cancel, so only the stores can say that the key is safe.
            with catalog.read() as db:
                row = get_policy(db, name)
            kept = terms.keepers(custody, manifest_of(row), Dates.of(row.term))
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
        term = approvals.granted(asked.request.statement, asked)
        if not isinstance(term, Term) or term.policy_id != row.id:
            raise CpodError(f"Request {asked.request.id} sets no date for {name}.")
        if contract := asked.sequel.contract:
            policy = Policy.from_json(row.document)
            policy = policy.model_copy(update={"expires": contract[0], "wait": contract[1]})
            update_policy(db, row.id, document=policy.to_json())
        on_hold = row.on_hold and not asked.sequel.placed_hold
        life = replace(Life.of(row), dates=Dates.of(term), on_hold=on_hold)
        terms.record(db, custody, row, life, terms.clock(), approvals=term.approvals)
        approvals.close(db, asked)
        publish(db)
    return _announce(catalog, custody, {name: terms.deliver(catalog, custody, name)}, [name])[0]


def _ask(
    db: Connection, desk: Desk, before: PolicyRow, decide: Decision, wanted: Life, now: datetime
) -> Pending | None:
    row = get_policy(db, before.name)
    earlier, live = approvals.revocations(db, row.id), desk.pending(db)
    sequel = Sequel(
        placed_hold=row.on_hold > before.on_hold or any(one.sequel.placed_hold for one in earlier)
    )
    for one in earlier:
        if isinstance(term := one.request.statement, Term):
            # Repeating `revoke` keeps the date, and so the approvals that it has.
            as_asked = replace(wanted, dates=Dates.of(term))
            if one in live and decide(as_asked, now) == as_asked:
                return one
            approvals.close(db, one)
    term = terms.draft(row, wanted.dates, now)
    return desk.ask(db, term, f"Destroy {row.name} at {term.destroy_at}", sequel=sequel)


def _announce(
    catalog: Catalog, custody: Custody, deliveries: Mapping[str, Delivery], changed: Collection[str]
) -> list[Transition]:
    with catalog.write() as db:
        rows = [get_policy(db, name) for name in deliveries]
        epoch = publish(db)
    wait_for_proxies(catalog, epoch)
    witnessing.sync_log(catalog, custody)
    return [
        Transition(
            row.name,
            lifecycle.state_at(row, terms.clock()),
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
