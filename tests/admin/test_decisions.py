"""The decisions of apply, revocation, rotation, restore and upkeep, without a catalog or a store."""

from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import pytest

from cpod.admin.backup.restore_checks import must_carry_state
from cpod.admin.lifecycle.destruction import KeyDestruction
from cpod.admin.lifecycle.key_state import KeyState, policy_has_ended
from cpod.admin.lifecycle.revocation import find_successors, revocation_error
from cpod.admin.lifecycle.schedules import ScheduleDelivery
from cpod.admin.policies.apply import DateHandling, check_deliveries, choose_date_handling
from cpod.admin.rotation.result import RotationResult
from cpod.admin.rotation.rotate import needs_new_rotation
from cpod.admin.upkeep import UpkeepReport, report_store_failures
from cpod.catalog.policies import PolicyRow, PolicyState
from cpod.policy import Policy
from cpod.policy.changes import plan_update
from cpod_keystore.protocol.formats import DestructionSchedule, Manifest, Placement

NOW = datetime(2030, 1, 1, tzinfo=UTC)


def generation(parent=None, day=1):
    """A manifest for two of three stores, made on this day of the month."""
    return Manifest(
        policy_id="id",
        policy="p",
        generation=parent.generation + 1 if parent else 1,
        previous=parent and parent.digest(),
        key_id=f"{day:02}" * 32,
        algorithm="rsa-3072",
        k=2,
        n=3,
        placements=tuple(
            Placement(store=f"store-{n}", public_key=str(n) * 64, index=n, commitment="0" * 64)
            for n in (1, 2, 3)
        ),
        created_at=f"2030-01-{day:02}T00:00:00Z",
    )


FIRST = generation()
SECOND = generation(FIRST, day=2)
NEWER_SECOND = generation(FIRST, day=3)
THIRD = generation(SECOND, day=4)

TWO_STORES = ("store-1", "store-2")
GONE = KeyDestruction(FIRST, TWO_STORES, {"store-3": "down"}, TWO_STORES)
STILL_LEASED = replace(GONE, leases_ended=())
ONE_RECEIPT = replace(STILL_LEASED, signed=("store-1",))


def policy(expires=None):
    return Policy.model_validate(
        {"policy": "p", "expires": expires, "objects": {"A__c": {"fields": ["B__c"]}}}
    )


def row(year=None, state=PolicyState.ACTIVE, on_hold=False):
    """A policy's row. With a `year`, its contract ends on the first of January and it has the schedule."""
    plain = PolicyRow("id", "p", state, policy().to_json(), None, None, on_hold)
    if year is None:
        return plain
    schedule = DestructionSchedule(
        policy_id="id",
        sequence=1,
        reason="expiry",
        suspend_at=f"{year}-01-02T00:00:00Z",
        destroy_at=f"{year}-01-09T00:00:00Z",
        issued_at="2029-01-01T00:00:00Z",
    )
    return replace(plain, document=policy(f"{year}-01-01").to_json(), schedule=schedule.to_json())


@pytest.mark.parametrize(
    ("current", "expires", "has_operators", "is_lost", "expected"),
    [
        (None, "2040-01-01", False, False, DateHandling.APPLY),
        (None, "2040-01-01", True, False, DateHandling.AWAIT_APPROVAL),
        (None, None, True, False, DateHandling.APPLY),
        (None, None, False, True, DateHandling.SECOND_PASS),
        (None, "2040-01-01", True, True, DateHandling.SECOND_PASS),
        (row(), "2040-01-01", False, True, DateHandling.APPLY),
        (row(), "2040-01-01", True, False, DateHandling.AWAIT_APPROVAL),
        (row(2040), "2039-01-01", True, False, DateHandling.AWAIT_APPROVAL),
        (row(2040), "2039-01-01", False, False, DateHandling.APPLY),
        (row(2040), "2040-01-01", True, False, DateHandling.APPLY),
        (row(2040), "2041-01-01", True, False, DateHandling.APPLY),
        (row(2040), None, True, False, DateHandling.APPLY),
    ],
)
def test_what_apply_does_with_the_dates(current, expires, has_operators, is_lost, expected):
    update = plan_update(current and Policy.from_json(current.document), policy(expires))
    assert (
        choose_date_handling(current, update, NOW, has_operators=has_operators, is_lost=is_lost) is expected
    )


def test_a_store_that_lacks_the_dates_is_a_warning_until_too_few_have_them():
    enough = ScheduleDelivery(TWO_STORES, 2, {"store-3": "down"})
    (warning,), error = check_deliveries({"p": enough, "q": ScheduleDelivery()})
    assert warning.startswith("p: store-3 lacks the new dates (down).")
    assert error is None
    _, error = check_deliveries({"p": enough, "q": replace(enough, needed=3)})
    assert error.startswith("q was applied") and "Bring back store-3" in error


@pytest.mark.parametrize(
    ("recorded", "placed", "expected"),
    [
        ([FIRST], [FIRST], []),
        ([FIRST], [THIRD, SECOND, FIRST], [SECOND, THIRD]),
        ([], [FIRST, SECOND], [FIRST, SECOND]),
        ([FIRST], [THIRD], [THIRD]),
        ([FIRST, SECOND], [THIRD.model_copy(update={"previous": NEWER_SECOND.digest()})], []),
        ([FIRST], [SECOND, NEWER_SECOND], [NEWER_SECOND]),
        ([FIRST], [SECOND, NEWER_SECOND, THIRD], [SECOND, THIRD]),
        ([FIRST, SECOND], [NEWER_SECOND], []),
    ],
)
def test_which_generations_continue_the_catalogs_chain(recorded, placed, expected):
    assert find_successors(recorded, placed) == expected


@pytest.mark.parametrize(
    ("keys", "unrecorded", "is_retired", "expected"),
    [
        ([GONE], {}, False, None),
        ([GONE], {SECOND: 1}, False, None),
        ([GONE], {SECOND: 2}, False, "never recorded"),
        ([GONE], {}, True, "may be alive"),
        ([STILL_LEASED], {}, False, "no lease remains"),
        ([ONE_RECEIPT, GONE, ONE_RECEIPT], {}, False, "It takes 2 receipts, and there are 1."),
    ],
)
def test_what_keeps_a_revocation_incomplete(keys, unrecorded, is_retired, expected):
    error = revocation_error(keys, unrecorded, is_last_key_retired=is_retired)
    assert error is None if expected is None else error.count(expected) == 1


@pytest.mark.parametrize(
    ("states", "expected"),
    [
        ([], False),
        ([KeyState.RETIRED], False),
        ([KeyState.DESTROYED], True),
        ([KeyState.DESTROYED, KeyState.ALIVE], False),
        ([KeyState.RETIRED, KeyState.DESTROYED], True),
        ([KeyState.ORDERED, KeyState.ALIVE], True),
    ],
)
def test_when_the_stores_have_ended_a_policy(states, expected):
    assert policy_has_ended(states) is expected


FINISHED = RotationResult("p", SECOND, backup=Path("backup"))
UNAPPROVED = RotationResult("p", SECOND, error="0 of 2 approvals", awaits_approval=True)
LACKS_RECEIPTS = replace(FINISHED, error="It takes 2 receipts")
UNPROVABLE = replace(LACKS_RECEIPTS, is_unprovable=True)


@pytest.mark.parametrize(
    ("resumed", "is_due", "only_if_due", "has_wanted_settings", "expected"),
    [
        (None, False, False, True, True),
        (None, False, True, False, False),
        (None, True, True, True, True),
        (FINISHED, False, False, True, False),
        (FINISHED, False, False, False, True),
        (FINISHED, False, True, False, False),
        (FINISHED, True, True, True, True),
        (UNAPPROVED, True, False, False, False),
        (LACKS_RECEIPTS, False, False, True, False),
        (LACKS_RECEIPTS, True, True, True, True),
        (UNPROVABLE, False, False, True, True),
        (UNPROVABLE, False, True, True, False),
    ],
)
def test_when_a_new_rotation_begins(resumed, is_due, only_if_due, has_wanted_settings, expected):
    facts = {"is_due": is_due, "only_if_due": only_if_due, "has_wanted_settings": has_wanted_settings}
    assert needs_new_rotation(resumed, **facts) is expected


SUSPENDED = row(state=PolicyState.SUSPENDED, on_hold=True)
SCHEDULED = row(state=PolicyState.SCHEDULED)
DESTROYED = row(state=PolicyState.DESTROYED)


@pytest.mark.parametrize(
    ("in_backup", "live", "expected"),
    [
        (row(), SUSPENDED, True),
        (row(), DESTROYED, True),
        (SUSPENDED, SCHEDULED, True),
        (SCHEDULED, replace(SCHEDULED, is_suspended=True), True),
        (SUSPENDED, SUSPENDED, False),
        (SUSPENDED, row(), False),
        (row(state=PolicyState.REVOKING), DESTROYED, False),
    ],
)
def test_which_states_a_restore_carries_over(in_backup, live, expected):
    assert must_carry_state(in_backup, live) is expected


@pytest.mark.parametrize(
    ("schedule_failures", "key", "retired_stores", "waiting", "notes"),
    [
        ({}, GONE, set(), ["p: store-3: down"], 0),
        ({}, GONE, {"store-3"}, [], 1),
        ({}, ONE_RECEIPT, {"store-3"}, ["p: store-3: down"], 0),
        ({"store-3": "slow", "store-1": "slow"}, GONE, set(), ["p: store-1: slow", "p: store-3: down"], 0),
    ],
)
def test_which_stores_upkeep_waits_for(schedule_failures, key, retired_stores, waiting, notes):
    report = UpkeepReport()
    report_store_failures(report, "p", schedule_failures, [key], retired_stores)
    assert (report.waiting, len(report.notes)) == (waiting, notes)
