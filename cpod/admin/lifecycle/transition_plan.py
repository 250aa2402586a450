"""Decides what `suspend`, `resume`, `cancel` or a `revoke` with a wait does to one policy. No I/O.

`cpod.state.lifecycle` says what each command does by itself. This module adds what operators and
unreachable stores change about that. transitions.py gathers the facts and carries the plan out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from enum import Enum, auto

from cpod.errors import CpodError
from cpod.state import lifecycle
from cpod.state.lifecycle import PolicyLifecycle


class LifecycleCommand(Enum):
    SUSPEND = auto()
    RESUME = auto()
    REVOKE = auto()  # With a wait. `revoke --now` is in revocation.py.
    CANCEL = auto()


@dataclass(frozen=True, slots=True)
class TransitionFacts:
    """What the catalog and the stores say about one policy before a command changes it."""

    before: PolicyLifecycle
    clock_skews: Sequence[float]  # In seconds, one for each store that answered.
    outage: str | None = None  # Set if too few of the key's stores answered. It says why the others did not.
    is_scheduled: bool = False  # A revocation with a date is in force already.
    has_operators: bool = False
    has_revocation_request: bool = False  # Operators have been asked to approve a revocation.
    is_suspended_by_request: bool = False  # It is suspended only because of such a request.


@dataclass(frozen=True, slots=True)
class TransitionPlan:
    """What to do to one policy."""

    wanted: PolicyLifecycle  # What the command asks for.
    after: PolicyLifecycle  # What is recorded now.
    needs_approval: bool  # Operators must be asked for the dates of `wanted`.
    voids_approvals: bool  # A new schedule is signed even if the dates stay, and open requests are closed.
    skips_stores: bool  # Only the catalog changes, since too few stores answered.
    has_changed: bool


def plan_transition(
    command: LifecycleCommand, facts: TransitionFacts, now: datetime, wait: timedelta | None = None
) -> TransitionPlan:
    """Plans a command for one policy, or raises if it must not go ahead. Only REVOKE uses `wait`."""
    before = facts.before
    after = wanted = apply_command(command, before, now, wait)
    # Stores refuse approvals that were given before their newest schedule. Signing a new one is therefore
    # what keeps the approvals of an abandoned revocation from being used later.
    voids_approvals = facts.has_operators and command in (LifecycleCommand.CANCEL, LifecycleCommand.RESUME)

    needs_approval = False
    if brings_destruction_forward(before, wanted):
        lifecycle.check_clock(list(facts.clock_skews))
        needs_approval = facts.has_operators
    if needs_approval:
        # The values are hidden at once. Only the date waits for operators.
        after = before if facts.is_scheduled else lifecycle.suspend(before, now)
    elif voids_approvals and facts.is_suspended_by_request:
        after = lifecycle.undo_suspension(wanted, now)

    # A new schedule that repeats the catalog's date could overrule a later date that only the silent stores
    # know. A suspension must work during an outage, so it is recorded without a schedule.
    repeats_date = after.dates.destroy_at == before.dates.destroy_at and (voids_approvals or after != before)
    skips_stores = repeats_date and facts.outage is not None
    if skips_stores:
        if command is not LifecycleCommand.SUSPEND and not needs_approval:
            raise CpodError(f"Too few stores of {before.name} answered. {facts.outage}.")
        after = replace(after, dates=before.dates)

    has_changed = after != before or (voids_approvals and facts.has_revocation_request)
    return TransitionPlan(wanted, after, needs_approval, voids_approvals, skips_stores, has_changed)


def apply_command(
    command: LifecycleCommand, before: PolicyLifecycle, now: datetime, wait: timedelta | None = None
) -> PolicyLifecycle:
    """What a command does to a policy when there are no operators and every store answers."""
    match command:
        case LifecycleCommand.SUSPEND:
            return lifecycle.suspend(before, now)
        case LifecycleCommand.RESUME:
            return lifecycle.resume(before, now)
        case LifecycleCommand.REVOKE:
            return lifecycle.schedule_revocation(before, now, wait)
        case LifecycleCommand.CANCEL:
            return lifecycle.cancel_revocation(before, now)


def brings_destruction_forward(before: PolicyLifecycle, after: PolicyLifecycle) -> bool:
    """Whether a change sets a date of destruction or makes it earlier, which operators must approve."""
    return before.dates.postpones(after.dates)
