"""What each command does to a policy's life. No I/O, and no clock of its own.

active ⇄ suspended → scheduled → revoking → destroyed. Nothing here leads past `scheduled`: that takes
the stores' receipts or the operator's `--now`.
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
    """What a Term says."""

    reason: Literal["revocation", "expiry"] | None = None
    suspend_at: datetime | None = None
    destroy_at: datetime | None = None

    @classmethod
    def from_schedule(cls, term: DestructionSchedule | str | None) -> Self:
        if term is None:
            return cls()
        term = DestructionSchedule.from_json(term) if isinstance(term, str) else term
        times = (term.suspend_at, term.destroy_at)
        return cls(term.reason, *(datetime.fromisoformat(time) if time else None for time in times))

    def postpones(self, other: "ScheduleDates") -> bool:
        """Whether going from `other` to these puts a destruction off."""
        return other.destroy_at is not None and (
            self.destroy_at is None or self.destroy_at > other.destroy_at
        )


@dataclass(frozen=True, slots=True)
class PolicyLifecycle:
    name: str
    wait: timedelta
    contract_end: datetime | None = None  # Of the contract.
    is_suspended: bool = False
    dates: ScheduleDates = ScheduleDates()
    is_ended: bool = False

    @classmethod
    def from_row(cls, row: PolicyRow) -> Self:
        """As last decided, whether or not the stores have heard."""
        policy = Policy.from_json(row.document)
        end = contract_end(policy.expires) if policy.expires else None
        dates = ScheduleDates.from_schedule(row.next_term or row.term)
        return cls(row.name, parse_duration(policy.wait), end, row.on_hold, dates, row.state.is_ended)

    def has_expired(self, now: datetime) -> bool:
        return self.contract_end is not None and self.contract_end <= now


def suspend(life: PolicyLifecycle, now: datetime) -> PolicyLifecycle:
    _require_alive(life)
    return replace(life, is_suspended=True, dates=replace(life.dates, suspend_at=_since(life, now)))


def resume(life: PolicyLifecycle, now: datetime) -> PolicyLifecycle:
    _require_alive(life)
    if life.dates.reason == "revocation":
        raise CpodError(f"{life.name} is scheduled for destruction. Run `cpod cancel {life.name}` first.")
    if life.has_expired(now):
        raise _must_extend(life)
    return replace(life, is_suspended=False, dates=replace(life.dates, suspend_at=life.contract_end))


def schedule_revocation(life: PolicyLifecycle, now: datetime, wait: timedelta | None) -> PolicyLifecycle:
    """Without a `wait`, an earlier date stands. No revocation outlasts the contract's own date."""
    _require_alive(life)
    if wait is None and life.dates.reason == "revocation":
        return life
    limits = (now + (wait or life.wait), _contract(life, now).destroy_at)
    return replace(life, dates=ScheduleDates("revocation", _since(life, now), min(filter(None, limits))))


def cancel_revocation(life: PolicyLifecycle, now: datetime) -> PolicyLifecycle:
    """Back to what it was before `revoke`."""
    _require_alive(life)
    if life.dates.reason == "revocation":
        return replace(life, dates=_contract(life, now))
    if life.has_expired(now):
        raise _must_extend(life)
    return life


def undo_suspension(life: PolicyLifecycle, now: datetime) -> PolicyLifecycle:
    """Ends the suspension that a revocation placed while it waited for operators. It moves no destruction."""
    lifted = replace(life, is_suspended=False)
    return replace(lifted, dates=replace(life.dates, suspend_at=_contract(lifted, now).suspend_at))


def apply_contract(life: PolicyLifecycle, now: datetime) -> PolicyLifecycle:
    """After a change of `expires` or `wait`. An extension lifts neither a suspension nor a revocation."""
    _require_alive(life)
    contract = _contract(life, now)
    if life.dates.reason != "revocation":
        return replace(life, dates=contract)
    if life.dates.postpones(contract) and contract.destroy_at:
        return replace(life, dates=replace(life.dates, destroy_at=contract.destroy_at))
    return life


def suspends_at_once(term: DestructionSchedule | None) -> bool:
    """Whether a Term suspended the policy as it was issued, rather than at a date to come."""
    return term is not None and term.suspend_at is not None and term.suspend_at <= term.issued_at


def adopt_schedule(life: PolicyLifecycle, term: DestructionSchedule) -> PolicyLifecycle:
    """What a catalog must have missed, given a newer Term from the stores."""
    dates = ScheduleDates.from_schedule(term)
    if dates.reason == "revocation":
        return replace(life, dates=dates)
    on_hold = suspends_at_once(term)
    if dates.destroy_at is None:
        return replace(life, is_suspended=on_hold, dates=dates, contract_end=None)
    end = dates.destroy_at - life.wait if on_hold or not dates.suspend_at else dates.suspend_at
    return replace(life, is_suspended=on_hold, dates=dates, contract_end=end, wait=dates.destroy_at - end)


def recorded_state(in_force: ScheduleDates, *, is_suspended: bool) -> PolicyState:
    """What the catalog stores. A contract's end is not in it, since that comes with nobody present."""
    if in_force.reason == "revocation":
        return PolicyState.SCHEDULED
    return PolicyState.SUSPENDED if is_suspended else PolicyState.ACTIVE


def state_at(row: PolicyRow, now: datetime) -> PolicyState:
    start = ScheduleDates.from_schedule(row.term).suspend_at
    if row.state is PolicyState.ACTIVE and start and start <= now:
        return PolicyState.SCHEDULED
    if row.state is PolicyState.SUSPENDED and PolicyLifecycle.from_row(row).has_expired(now):
        return PolicyState.SCHEDULED
    return row.state


def stores_needed(manifest: Manifest, *, postpones: bool) -> int:
    """k fragments must survive an old date; n-k+1 must go at a new one."""
    return manifest.k if postpones else manifest.receipts_needed


def check_clock(skews: list[float]) -> None:
    """A date worked out on a wrong clock could cut a wait short. The median outvotes a store's wrong one."""
    if not skews:
        raise CpodError("No store answered, so this machine's clock cannot be checked. Nothing was changed.")
    if (skew := abs(median(skews))) > MAX_SKEW_SECONDS:
        raise CpodError(
            f"This machine's clock is {skew:,.0f} seconds off from the stores' clocks, so no date was set. "
            "Correct whichever is wrong and try again."
        )


def _since(life: PolicyLifecycle, now: datetime) -> datetime:
    return min(life.dates.suspend_at or now, now)


def _contract(life: PolicyLifecycle, now: datetime) -> ScheduleDates:
    suspend_at = _since(life, now) if life.is_suspended else life.contract_end
    return (
        ScheduleDates("expiry", suspend_at, life.contract_end + life.wait)
        if life.contract_end
        else ScheduleDates(None, suspend_at)
    )


def _require_alive(life: PolicyLifecycle) -> None:
    if life.is_ended:
        raise CpodError(f"The key of {life.name} has been destroyed, or is being. That cannot be undone.")


def _must_extend(life: PolicyLifecycle) -> CpodError:
    ended = f" at {format_utc(life.contract_end)}" if life.contract_end else ""
    return CpodError(
        f"The contract of {life.name} ended{ended}. To keep the key, give `expires` a later date or take "
        "it out, and run `cpod policy apply`."
    )
