"""The state machine of a policy: what each command does to its dates. No I/O, and no clock of its own.

The states are: active ⇄ suspended → scheduled → revoking → destroyed. Nothing here leads past `scheduled`,
which takes the stores' receipts or `cpod revoke --now`.

A policy's *contract* is its `expires` and `wait` settings: it is suspended when it expires, and its key is
destroyed one wait later.
"""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from statistics import median
from typing import Literal, Self

from cpod.catalog.policies import PolicyRow, PolicyState
from cpod.errors import CpodError
from cpod.policy import Policy
from cpod.policy.times import contract_end, format_utc, parse_duration
from cpod_keystore.protocol.formats import DestructionSchedule, Manifest

MAX_SKEW_SECONDS = 120


@dataclass(frozen=True, slots=True)
class ScheduleDates:
    """When a policy is to be suspended and its key destroyed: the content of a `DestructionSchedule`."""

    reason: Literal["revocation", "expiry"] | None = None  # Why the key is to be destroyed, if it is.
    suspend_at: datetime | None = None
    destroy_at: datetime | None = None

    @classmethod
    def from_schedule(cls, schedule: DestructionSchedule | str | None) -> Self:
        """Reads a schedule, or its JSON. No schedule means no dates."""
        if schedule is None:
            return cls()
        schedule = DestructionSchedule.from_json(schedule) if isinstance(schedule, str) else schedule
        times = (schedule.suspend_at, schedule.destroy_at)
        return cls(schedule.reason, *(datetime.fromisoformat(time) if time else None for time in times))

    def postpones(self, other: "ScheduleDates") -> bool:
        """Says whether going from `other` to these dates delays a destruction or calls it off."""
        return other.destroy_at is not None and (
            self.destroy_at is None or self.destroy_at > other.destroy_at
        )


@dataclass(frozen=True, slots=True)
class PolicyLifecycle:
    """All that decides a policy's state. Each transition below takes one and returns the next."""

    name: str
    wait: timedelta  # The time from a revocation, or from the contract's end, to the destruction of the key.
    contract_end: datetime | None = None  # From the policy's `expires`.
    is_suspended: bool = False  # By `cpod suspend`, as opposed to by a revocation or by the contract's end.
    dates: ScheduleDates = ScheduleDates()
    is_ended: bool = False

    @classmethod
    def from_row(cls, row: PolicyRow) -> Self:
        """Reads what was last decided for a policy, whether or not the stores have its schedule yet."""
        policy = Policy.from_json(row.document)
        end = contract_end(policy.expires) if policy.expires else None
        dates = ScheduleDates.from_schedule(row.next_schedule or row.schedule)
        return cls(row.name, parse_duration(policy.wait), end, row.is_suspended, dates, row.state.is_ended)

    def has_expired(self, now: datetime) -> bool:
        return self.contract_end is not None and self.contract_end <= now


def suspend(current: PolicyLifecycle, now: datetime) -> PolicyLifecycle:
    """Suspends the policy from now on. It does not change the date of any destruction."""
    _require_not_ended(current)
    return replace(
        current, is_suspended=True, dates=replace(current.dates, suspend_at=_suspended_since(current, now))
    )


def resume(current: PolicyLifecycle, now: datetime) -> PolicyLifecycle:
    """Ends a suspension. That is refused while a revocation is scheduled, or once the contract has ended."""
    _require_not_ended(current)
    if current.dates.reason == "revocation":
        raise CpodError(
            f"{current.name} is scheduled for destruction. Run `cpod cancel {current.name}` first."
        )
    if current.has_expired(now):
        raise _contract_ended_error(current)
    return replace(current, is_suspended=False, dates=replace(current.dates, suspend_at=current.contract_end))


def schedule_revocation(current: PolicyLifecycle, now: datetime, wait: timedelta | None) -> PolicyLifecycle:
    """Suspends the policy, and schedules its destruction after `wait` or else the policy's own wait.

    Without a `wait`, a revocation that is already scheduled keeps its date. The date is never later than the
    one that the contract sets.
    """
    _require_not_ended(current)
    if wait is None and current.dates.reason == "revocation":
        return current
    limits = (now + (wait or current.wait), _contract_dates(current, now).destroy_at)
    return replace(
        current, dates=ScheduleDates("revocation", _suspended_since(current, now), min(filter(None, limits)))
    )


def cancel_revocation(current: PolicyLifecycle, now: datetime) -> PolicyLifecycle:
    """Calls off a scheduled revocation, so that the policy is as it was before `cpod revoke`."""
    _require_not_ended(current)
    if current.dates.reason == "revocation":
        return replace(current, dates=_contract_dates(current, now))
    if current.has_expired(now):
        raise _contract_ended_error(current)
    return current


def undo_suspension(current: PolicyLifecycle, now: datetime) -> PolicyLifecycle:
    """Ends the suspension that a revocation began while it awaited approval. No destruction date changes."""
    resumed = replace(current, is_suspended=False)
    return replace(resumed, dates=replace(current.dates, suspend_at=_contract_dates(resumed, now).suspend_at))


def apply_contract(current: PolicyLifecycle, now: datetime) -> PolicyLifecycle:
    """Updates the dates after a change of `expires` or `wait`.

    An extension ends neither a suspension nor a revocation, but an earlier end brings a revocation forward.
    """
    _require_not_ended(current)
    contract = _contract_dates(current, now)
    if current.dates.reason != "revocation":
        return replace(current, dates=contract)
    if current.dates.postpones(contract) and contract.destroy_at:
        return replace(current, dates=replace(current.dates, destroy_at=contract.destroy_at))
    return current


def suspends_at_once(schedule: DestructionSchedule | None) -> bool:
    """Says whether a schedule suspended the policy as it was issued, rather than at a later date."""
    return (
        schedule is not None and schedule.suspend_at is not None and schedule.suspend_at <= schedule.issued_at
    )


def adopt_schedule(current: PolicyLifecycle, schedule: DestructionSchedule) -> PolicyLifecycle:
    """Works out what a catalog has missed, as after a restore, from a newer schedule at the stores."""
    dates = ScheduleDates.from_schedule(schedule)
    if dates.reason == "revocation":
        return replace(current, dates=dates)
    is_suspended = suspends_at_once(schedule)
    if dates.destroy_at is None:
        return replace(current, is_suspended=is_suspended, dates=dates, contract_end=None)
    # A schedule suspends the policy when its contract ends, unless it was suspended before that.
    end = dates.destroy_at - current.wait if is_suspended or not dates.suspend_at else dates.suspend_at
    return replace(
        current, is_suspended=is_suspended, dates=dates, contract_end=end, wait=dates.destroy_at - end
    )


def recorded_state(in_force: ScheduleDates, *, is_suspended: bool) -> PolicyState:
    """Returns the state to store in the catalog.

    It ignores the contract's end, because no command runs at that moment to store it. `state_at` adds that.
    """
    if in_force.reason == "revocation":
        return PolicyState.SCHEDULED
    return PolicyState.SUSPENDED if is_suspended else PolicyState.ACTIVE


def state_at(row: PolicyRow, now: datetime) -> PolicyState:
    """Returns a policy's state at a moment, which is `scheduled` once its contract has ended."""
    start = ScheduleDates.from_schedule(row.schedule).suspend_at
    if row.state is PolicyState.ACTIVE and start and start <= now:
        return PolicyState.SCHEDULED
    if row.state is PolicyState.SUSPENDED and PolicyLifecycle.from_row(row).has_expired(now):
        return PolicyState.SCHEDULED
    return row.state


def stores_needed(manifest: Manifest, *, postpones: bool) -> int:
    """Returns how many stores must have a new schedule for it to take effect.

    To postpone a destruction, k fragments must survive the old date. To bring one about, n-k+1 fragments must
    be destroyed at the new date.
    """
    return manifest.k if postpones else manifest.receipts_needed


def check_clock(skews: list[float]) -> None:
    """Raises unless this machine's clock agrees with the stores', given its skew from each in seconds.

    A date worked out on a wrong clock could cut a wait short. The median outvotes one store's wrong clock.
    """
    if not skews:
        raise CpodError("No store answered, so this machine's clock cannot be checked. Nothing was changed.")
    if (skew := abs(median(skews))) > MAX_SKEW_SECONDS:
        raise CpodError(
            f"This machine's clock is {skew:,.0f} seconds off from the stores' clocks, so no date was set. "
            "Correct whichever is wrong and try again."
        )


def _suspended_since(current: PolicyLifecycle, now: datetime) -> datetime:
    """Returns when a suspension that holds now began: now, unless the policy was suspended earlier."""
    return min(current.dates.suspend_at or now, now)


def _contract_dates(current: PolicyLifecycle, now: datetime) -> ScheduleDates:
    """Returns the dates that the policy would have without a revocation."""
    suspend_at = _suspended_since(current, now) if current.is_suspended else current.contract_end
    if current.contract_end is None:
        return ScheduleDates(None, suspend_at)
    return ScheduleDates("expiry", suspend_at, current.contract_end + current.wait)


def _require_not_ended(current: PolicyLifecycle) -> None:
    if current.is_ended:
        raise CpodError(f"The key of {current.name} has been destroyed, or is being. That cannot be undone.")


def _contract_ended_error(current: PolicyLifecycle) -> CpodError:
    ended = f" at {format_utc(current.contract_end)}" if current.contract_end else ""
    return CpodError(
        f"The contract of {current.name} ended{ended}. To keep the key, give `expires` a later date or take "
        "it out, and run `cpod policy apply`."
    )
