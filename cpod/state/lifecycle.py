"""What each command does to a policy's life. No I/O, and no clock of its own.

active ⇄ suspended → scheduled → revoking → destroyed. Nothing here leads past `scheduled`: that takes
the stores' receipts or the operator's `--now`.
"""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from statistics import median
from typing import Literal, Self

from cpod.catalog.policies import PolicyRow, State
from cpod.errors import CpodError
from cpod.policy import Policy
from cpod.policy.times import contract_end, duration, stamp
from cpod_keystore.protocol.formats import Manifest, Term

MAX_SKEW_SECONDS = 120


@dataclass(frozen=True, slots=True)
class Dates:
    """What a Term says."""

    reason: Literal["revocation", "expiry"] | None = None
    suspend_at: datetime | None = None
    destroy_at: datetime | None = None

    @classmethod
    def of(cls, term: Term | str | None) -> Self:
        if term is None:
            return cls()
        term = Term.from_json(term) if isinstance(term, str) else term
        times = (term.suspend_at, term.destroy_at)
        return cls(term.reason, *(datetime.fromisoformat(time) if time else None for time in times))

    def outlasts(self, other: "Dates") -> bool:
        """Whether going from `other` to these puts a destruction off."""
        return other.destroy_at is not None and (
            self.destroy_at is None or self.destroy_at > other.destroy_at
        )


@dataclass(frozen=True, slots=True)
class Life:
    name: str
    wait: timedelta
    end: datetime | None = None  # Of the contract.
    on_hold: bool = False
    dates: Dates = Dates()
    is_ended: bool = False

    @classmethod
    def of(cls, row: PolicyRow) -> Self:
        """As last decided, whether or not the stores have heard."""
        policy = Policy.from_json(row.document)
        end = contract_end(policy.expires) if policy.expires else None
        dates = Dates.of(row.next_term or row.term)
        return cls(row.name, duration(policy.wait), end, row.on_hold, dates, row.state.is_ended)

    def has_expired(self, now: datetime) -> bool:
        return self.end is not None and self.end <= now


def suspend(life: Life, now: datetime) -> Life:
    _require_alive(life)
    return replace(life, on_hold=True, dates=replace(life.dates, suspend_at=_since(life, now)))


def resume(life: Life, now: datetime) -> Life:
    _require_alive(life)
    if life.dates.reason == "revocation":
        raise CpodError(f"{life.name} is scheduled for destruction. Run `cpod cancel {life.name}` first.")
    if life.has_expired(now):
        raise _must_extend(life)
    return replace(life, on_hold=False, dates=replace(life.dates, suspend_at=life.end))


def schedule(life: Life, now: datetime, wait: timedelta | None) -> Life:
    """Without a `wait`, an earlier date stands. No revocation outlasts the contract's own date."""
    _require_alive(life)
    if wait is None and life.dates.reason == "revocation":
        return life
    limits = (now + (wait or life.wait), _contract(life, now).destroy_at)
    return replace(life, dates=Dates("revocation", _since(life, now), min(filter(None, limits))))


def cancel(life: Life, now: datetime) -> Life:
    """Back to what it was before `revoke`."""
    _require_alive(life)
    if life.dates.reason == "revocation":
        return replace(life, dates=_contract(life, now))
    if life.has_expired(now):
        raise _must_extend(life)
    return life


def lift_hold(life: Life, now: datetime) -> Life:
    """Ends the suspension that a revocation placed while it waited for operators. It moves no destruction."""
    lifted = replace(life, on_hold=False)
    return replace(lifted, dates=replace(life.dates, suspend_at=_contract(lifted, now).suspend_at))


def follow_contract(life: Life, now: datetime) -> Life:
    """After a change of `expires` or `wait`. An extension lifts neither a suspension nor a revocation."""
    _require_alive(life)
    contract = _contract(life, now)
    if life.dates.reason != "revocation":
        return replace(life, dates=contract)
    if life.dates.outlasts(contract) and contract.destroy_at:
        return replace(life, dates=replace(life.dates, destroy_at=contract.destroy_at))
    return life


def is_hold(term: Term | None) -> bool:
    """Whether a Term suspended the policy as it was issued, rather than at a date to come."""
    return term is not None and term.suspend_at is not None and term.suspend_at <= term.issued_at


def learn(life: Life, term: Term) -> Life:
    """What a catalog must have missed, given a newer Term from the stores."""
    dates = Dates.of(term)
    if dates.reason == "revocation":
        return replace(life, dates=dates)
    on_hold = is_hold(term)
    if dates.destroy_at is None:
        return replace(life, on_hold=on_hold, dates=dates, end=None)
    end = dates.destroy_at - life.wait if on_hold or not dates.suspend_at else dates.suspend_at
    return replace(life, on_hold=on_hold, dates=dates, end=end, wait=dates.destroy_at - end)


def recorded_state(in_force: Dates, *, on_hold: bool) -> State:
    """What the catalog stores. A contract's end is not in it, since that comes with nobody present."""
    if in_force.reason == "revocation":
        return State.SCHEDULED
    return State.SUSPENDED if on_hold else State.ACTIVE


def state_at(row: PolicyRow, now: datetime) -> State:
    start = Dates.of(row.term).suspend_at
    if row.state is State.ACTIVE and start and start <= now:
        return State.SCHEDULED
    if row.state is State.SUSPENDED and Life.of(row).has_expired(now):
        return State.SCHEDULED
    return row.state


def stores_needed(manifest: Manifest, *, puts_off: bool) -> int:
    """k fragments must survive an old date; n-k+1 must go at a new one."""
    return manifest.k if puts_off else manifest.receipts_needed


def check_clock(skews: list[float]) -> None:
    """A date worked out on a wrong clock could cut a wait short. The median outvotes a store's wrong one."""
    if not skews:
        raise CpodError("No store answered, so this machine's clock cannot be checked. Nothing was changed.")
    if (skew := abs(median(skews))) > MAX_SKEW_SECONDS:
        raise CpodError(
            f"This machine's clock is {skew:,.0f} seconds off from the stores' clocks, so no date was set. "
            "Correct whichever is wrong and try again."
        )


def _since(life: Life, now: datetime) -> datetime:
    return min(life.dates.suspend_at or now, now)


def _contract(life: Life, now: datetime) -> Dates:
    suspend_at = _since(life, now) if life.on_hold else life.end
    return Dates("expiry", suspend_at, life.end + life.wait) if life.end else Dates(None, suspend_at)


def _require_alive(life: Life) -> None:
    if life.is_ended:
        raise CpodError(f"The key of {life.name} has been destroyed, or is being. That cannot be undone.")


def _must_extend(life: Life) -> CpodError:
    ended = f" at {stamp(life.end)}" if life.end else ""
    return CpodError(
        f"The contract of {life.name} ended{ended}. To keep the key, give `expires` a later date or take "
        "it out, and run `cpod policy apply`."
    )
