"""What operators and outages change about `suspend`, `resume`, `cancel` and a `revoke` with a wait."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from cpod.admin.lifecycle.transition_plan import LifecycleCommand, TransitionFacts, plan_transition
from cpod.errors import CpodError
from cpod.state.lifecycle import PolicyLifecycle, ScheduleDates

SUSPEND, RESUME = LifecycleCommand.SUSPEND, LifecycleCommand.RESUME
REVOKE, CANCEL = LifecycleCommand.REVOKE, LifecycleCommand.CANCEL
NOW, DAY = datetime(2030, 1, 1, tzinfo=UTC), timedelta(days=1)

ACTIVE = PolicyLifecycle("p", wait=7 * DAY)
SUSPENDED = replace(ACTIVE, is_suspended=True, dates=ScheduleDates(suspend_at=NOW))
SUSPENDED_IN_CATALOG_ONLY = replace(ACTIVE, is_suspended=True)
SCHEDULED = replace(ACTIVE, dates=ScheduleDates("revocation", NOW, NOW + 7 * DAY))

OPERATORS = {"has_operators": True}
REQUESTED = OPERATORS | {"has_revocation_request": True}
SUSPENDED_BY_REQUEST = REQUESTED | {"is_suspended_by_request": True}
OUTAGE = {"outage": "store-1: down"}
FLAGS = ("has_changed", "needs_approval", "voids_approvals", "skips_stores")


def plan(command, before, wait=None, clock_skews=(0.0,), **facts):
    is_scheduled = before.dates.reason == "revocation"
    return plan_transition(
        command, TransitionFacts(before, clock_skews, is_scheduled=is_scheduled, **facts), NOW, wait
    )


@pytest.mark.parametrize(
    ("command", "before", "facts", "after", "flags"),
    [
        (SUSPEND, ACTIVE, {}, SUSPENDED, {"has_changed"}),
        (SUSPEND, SUSPENDED, {}, SUSPENDED, set()),
        (SUSPEND, ACTIVE, OPERATORS, SUSPENDED, {"has_changed"}),
        (SUSPEND, ACTIVE, OUTAGE, SUSPENDED_IN_CATALOG_ONLY, {"has_changed", "skips_stores"}),
        (RESUME, SUSPENDED, {}, ACTIVE, {"has_changed"}),
        (RESUME, ACTIVE, OUTAGE, ACTIVE, set()),
        (RESUME, ACTIVE, OPERATORS, ACTIVE, {"voids_approvals"}),
        (RESUME, SUSPENDED, REQUESTED, ACTIVE, {"has_changed", "voids_approvals"}),
        (REVOKE, ACTIVE, {}, SCHEDULED, {"has_changed"}),
        (REVOKE, ACTIVE, OUTAGE, SCHEDULED, {"has_changed"}),
        (REVOKE, SCHEDULED, OPERATORS, SCHEDULED, set()),
        (REVOKE, ACTIVE, OPERATORS, SUSPENDED, {"has_changed", "needs_approval"}),
        (
            REVOKE,
            ACTIVE,
            OPERATORS | OUTAGE,
            SUSPENDED_IN_CATALOG_ONLY,
            {"has_changed", "needs_approval", "skips_stores"},
        ),
        (CANCEL, SCHEDULED, {}, ACTIVE, {"has_changed"}),
        (CANCEL, SCHEDULED, OUTAGE, ACTIVE, {"has_changed"}),
        (CANCEL, ACTIVE, {}, ACTIVE, set()),
        (CANCEL, SUSPENDED, SUSPENDED_BY_REQUEST, ACTIVE, {"has_changed", "voids_approvals"}),
        (CANCEL, SUSPENDED, REQUESTED, SUSPENDED, {"has_changed", "voids_approvals"}),
    ],
)
def test_what_is_recorded(command, before, facts, after, flags):
    planned = plan(command, before, **facts)
    assert planned.after == after
    assert {flag for flag in FLAGS if getattr(planned, flag)} == flags


@pytest.mark.parametrize(("days", "needs_approval", "days_recorded"), [(1, True, 7), (30, False, 30)])
def test_only_an_earlier_date_waits_for_operators(days, needs_approval, days_recorded):
    planned = plan(REVOKE, SCHEDULED, days * DAY, **OPERATORS)
    assert (planned.needs_approval, planned.wanted.dates.destroy_at) == (needs_approval, NOW + days * DAY)
    assert planned.after == replace(ACTIVE, dates=ScheduleDates("revocation", NOW, NOW + days_recorded * DAY))


@pytest.mark.parametrize(
    ("command", "before", "facts", "complaint"),
    [
        (RESUME, SUSPENDED, OUTAGE, "Too few stores of p answered. store-1: down."),
        (CANCEL, ACTIVE, OPERATORS | OUTAGE, "Too few stores"),
        (REVOKE, ACTIVE, {"clock_skews": [600.0]}, "600 seconds off"),
        (REVOKE, ACTIVE, OPERATORS | OUTAGE | {"clock_skews": []}, "clock cannot be checked"),
        (RESUME, SCHEDULED, {}, "cpod cancel p"),
        (SUSPEND, replace(ACTIVE, is_ended=True), {}, "cannot be undone"),
    ],
)
def test_what_is_refused(command, before, facts, complaint):
    with pytest.raises(CpodError, match=complaint):
        plan(command, before, **facts)


@pytest.mark.parametrize(("command", "before"), [(SUSPEND, ACTIVE), (RESUME, SUSPENDED), (CANCEL, SCHEDULED)])
def test_a_wrong_clock_stops_no_command_that_sets_no_earlier_date(command, before):
    assert plan(command, before, clock_skews=[600.0]).has_changed
