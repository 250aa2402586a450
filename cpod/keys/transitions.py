"""Carries out `suspend`, `resume`, `cancel` and a `revoke` that waits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

from cpod.errors import CpodError
from cpod.keys import lifecycle, terms, witnessing
from cpod.keys.catalog import Catalog
from cpod.keys.catalog.epochs import publish, wait_for_proxies
from cpod.keys.catalog.policies import PolicyRow, State, get_policy
from cpod.keys.custody import Custody
from cpod.keys.endings import notice_ends
from cpod.keys.lifecycle import Dates, Life
from cpod.keys.terms import Delivery
from cpod.keys.view import manifest_of

Decision = Callable[[Life, datetime], Life]


@dataclass(frozen=True, slots=True)
class Transition:
    policy: str
    state: State
    dates: Dates  # In force.
    has_changed: bool
    delivery: Delivery


def catch_up(catalog: Catalog, custody: Custody, names: Sequence[str]) -> None:
    """Learns what the stores know of these policies, so that nothing is decided on an old catalog."""
    with catalog.read() as db:
        rows = [get_policy(db, name) for name in names]
    terms.adopt(catalog, custody, rows)
    notice_ends(catalog, custody, rows)


def change(catalog: Catalog, custody: Custody, names: Sequence[str], decide: Decision) -> list[Transition]:
    """Changes all of the policies or none, and returns once every running proxy obeys."""
    catch_up(catalog, custody, names)
    clocks = custody.clocks()
    now, changed, untold = terms.clock(), set(), set()
    with catalog.write() as db:
        for row in [get_policy(db, name) for name in names]:
            before = Life.of(row)
            after = decide(before, now)
            if after.dates.destroy_at != before.dates.destroy_at:
                if after.dates.destroy_at and not after.dates.outlasts(before.dates):
                    lifecycle.check_clock(list(clocks.results.values()))
            elif after != before and not _has_heard_enough(row, set(clocks.results)):
                # The Term would repeat a date that the silent stores may know to be out of date.
                if decide is not lifecycle.suspend:
                    raise CpodError(f"Too few stores of {row.name} answered. {clocks.explain()}.")
                after = replace(after, dates=before.dates)
                untold.add(row.name)
            if after != before:
                terms.record(db, custody, row, after, now)
                changed.add(row.name)
        publish(db)
    deliveries = {
        name: Delivery(failures=clocks.failures) if name in untold else terms.deliver(catalog, custody, name)
        for name in names
    }
    with catalog.write() as db:
        rows = [get_policy(db, name) for name in names]
        epoch = publish(db)
    wait_for_proxies(catalog, epoch)
    witnessing.sync_log(catalog, custody)
    return [
        Transition(
            row.name,
            lifecycle.state_at(row, now),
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
