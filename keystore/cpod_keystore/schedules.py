"""Each policy's destruction schedule at a store, and whether the policy has ended there.

A policy *ends* at a store when its schedule falls due, or when an order revokes it. The store then destroys
the policy's fragments and accepts no new ones. The stored JSON and the messages call a schedule a "term".
"""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Literal, NamedTuple, Self

from pydantic import Field

from cpod_keystore import disk
from cpod_keystore.protocol.formats import DestructionSchedule, Order
from cpod_keystore.protocol.statements import Document, Hex32, Time
from cpod_keystore.protocol.store import StoreError, StoreErrorCode


class _PolicyRecord(Document):
    """The content of a policy's file."""

    type: Literal["cpod/policy-standing/v1"] = "cpod/policy-standing/v1"
    term: DestructionSchedule | None = None  # The newest schedule.
    ended_by: Order | DestructionSchedule | None = None
    since: Time | None = None  # When the latest of its schedules was issued. It never goes back.
    # From the digest of `term` or of `ended_by` to the digest of the roster whose operators approved it.
    approved: dict[Hex32, Hex32] = Field(default_factory=dict)

    def with_changes(self, **changes: object) -> Self:
        return self.model_copy(update=changes)


class Deadline(NamedTuple):
    """The time at which a policy's keys are to be destroyed."""

    time: str
    policy_hash: str


def hash_policy_id(policy_id: str) -> str:
    """What stands for a policy in file names, since its id may have any characters."""
    return hashlib.sha256(policy_id.encode()).hexdigest()


class ScheduleFiles:
    """The files that hold a store's schedules. Callers have the store's lock.

    Each policy has a record. Each deadline is also an empty file named TIME_HASH, so that the search for due
    ones, which every call makes, reads no record. That file is made before the record is written and removed
    after, so a crash can leave a deadline too many but never one too few.
    """

    def __init__(self, records: Path, deadlines: Path) -> None:
        self._records = records
        self._deadlines = deadlines

    def in_force(self, policy_id: str) -> DestructionSchedule | None:
        """The schedule that ended the policy here, or else the newest."""
        record = self._read(hash_policy_id(policy_id))
        return record.ended_by if isinstance(record.ended_by, DestructionSchedule) else record.term

    def approval_floor(self, policy_id: str) -> tuple[int, str]:
        """The sequence and the time that approvals must not be older than: 0 and "" before any schedule."""
        record = self._read(hash_policy_id(policy_id))
        return record.term.sequence if record.term else 0, record.since or ""

    def approving_roster(self, schedule: DestructionSchedule) -> str | None:
        """The digest of the roster that approved the schedule, or None if it needed no approval."""
        return self._read(hash_policy_id(schedule.policy_id)).approved.get(schedule.digest())

    def save(
        self,
        schedule: DestructionSchedule,
        now: str,
        check_approvals: Callable[[], str | None],
        *,
        allow_past: bool = False,
    ) -> None:
        """Makes this the policy's newest schedule, or raises StoreError. It may be sent again.

        `check_approvals` is called if the schedule sets a date of destruction or brings one forward. It
        raises, or returns the digest of the approving roster if there are operators.
        """
        record = self._read(hash_policy_id(schedule.policy_id))
        previous = record.term
        if previous is None or previous.digest() != schedule.digest():
            check_successor(previous, schedule, now, allow_past=allow_past)
            roster = check_approvals() if schedule.hastens(previous) else None
            self._replace_schedule(record, schedule, roster, now)
        # A late schedule is saved, since `admit_generation` needs it. It is still an error, or the caller
        # would count this store among those whose fragment is safe.
        if record.ended_by and record.ended_by.digest() != schedule.digest():
            raise StoreError.from_code(StoreErrorCode.TOO_LATE)

    def admit_generation(self, policy_id: str, now: str) -> None:
        """Raises StoreError unless the policy may have a new generation here.

        A policy that was ended in error is reopened, so that a rotation can replace the lost fragment.
        """
        policy_hash = hash_policy_id(policy_id)
        record = self._read(policy_hash)
        newest, ended_by = record.term, record.ended_by
        if ended_by is None:
            return
        if isinstance(ended_by, Order) or not (newest and self._was_ended_in_error(ended_by, newest, now)):
            raise StoreError("the policy has ended, and takes no new key")
        self._add_deadline(newest)
        self._write(policy_hash, record.with_changes(ended_by=None))

    def revoke(self, order: Order) -> None:
        """Ends the policy for good: nothing reopens one that an order ended."""
        policy_hash = hash_policy_id(order.policy_id)
        record = self._read(policy_hash)
        if not isinstance(record.ended_by, Order):
            self._write(policy_hash, record.with_changes(ended_by=order))

    def due_deadlines(self, now: str) -> list[Deadline]:
        """The deadlines that have come and have not been cleared, earliest first."""
        names = (file.partition("_") for file in os.listdir(self._deadlines))  # noqa: PTH208
        return sorted(
            Deadline(time, policy_hash) for time, _, policy_hash in names if policy_hash and time <= now
        )

    def about_to_end(self, deadline: Deadline) -> DestructionSchedule | None:
        """The schedule by which `end_policy` would end a policy that has not ended yet."""
        record = self._read(deadline.policy_hash)
        is_next = record.term and record.term.destroy_at == deadline.time and not record.ended_by
        return record.term if is_next else None

    def end_policy(self, deadline: Deadline) -> DestructionSchedule | None:
        """Ends the policy whose deadline has come, and returns the schedule to obey.

        Returns None if a later schedule moved the date and only the deadline's file is left.
        """
        record = self._read(deadline.policy_hash)
        newest, ended_by = record.term, record.ended_by
        if newest and newest.destroy_at == deadline.time:
            if not isinstance(ended_by, Order) and ended_by != newest:
                self._write(deadline.policy_hash, record.with_changes(ended_by=newest))
            return newest
        if isinstance(ended_by, DestructionSchedule) and ended_by.destroy_at == deadline.time:
            return ended_by  # Its destruction had begun before the later schedule came, so it is finished.
        return None

    def clear_deadline(self, deadline: Deadline) -> None:
        """Removes a deadline that leaves nothing more to destroy."""
        (self._deadlines / f"{deadline.time}_{deadline.policy_hash}").unlink()

    def _replace_schedule(
        self, record: _PolicyRecord, schedule: DestructionSchedule, roster: str | None, now: str
    ) -> None:
        # Of the earlier approvals, only that of the statement which ended the policy can still be needed.
        ending = record.ended_by.digest() if record.ended_by else None
        approved = {digest: approver for digest, approver in record.approved.items() if digest == ending}
        if roster:
            approved[schedule.digest()] = roster
        self._add_deadline(schedule)
        since = max(record.since or "", min(schedule.issued_at, now))
        changed = record.with_changes(term=schedule, since=since, approved=approved)
        self._write(hash_policy_id(schedule.policy_id), changed)
        previous = record.term
        if (
            previous
            and previous.destroy_at not in (None, schedule.destroy_at)
            and previous != record.ended_by
        ):
            self._deadline_file(previous).unlink(missing_ok=True)

    def _was_ended_in_error(
        self, ended_by: DestructionSchedule, newest: DestructionSchedule, now: str
    ) -> bool:
        """Whether the store ended the policy when the deployment did not want that.

        Either its clock was ahead and has since been corrected, or it was out of reach when a later schedule
        lifted the date in good time. In the second case the mistaken destruction must have been finished.
        """
        return not ended_by.is_due(now) or (
            newest.sequence > ended_by.sequence
            and not ended_by.is_due(newest.issued_at)
            and not self._deadline_file(ended_by).exists()
        )

    def _add_deadline(self, schedule: DestructionSchedule) -> None:
        if schedule.destroy_at:
            disk.write_secret(self._deadline_file(schedule), b"")

    def _deadline_file(self, schedule: DestructionSchedule) -> Path:
        return self._deadlines / f"{schedule.destroy_at}_{hash_policy_id(schedule.policy_id)}"

    def _read(self, policy_hash: str) -> _PolicyRecord:
        try:
            return _PolicyRecord.from_json((self._records / policy_hash).read_bytes())
        except FileNotFoundError:
            self._records.stat()  # A lost folder is an outage, and does not mean that there is no schedule.
            return _PolicyRecord()

    def _write(self, policy_hash: str, record: _PolicyRecord) -> None:
        disk.write_atomically(self._records / policy_hash, record.to_json())


def check_successor(
    previous: DestructionSchedule | None, schedule: DestructionSchedule, now: str, *, allow_past: bool
) -> None:
    """Raises StoreError unless `schedule` may replace `previous`.

    It needs a higher sequence. A new date of destruction must lie ahead, unless `allow_past` says that the
    store is catching up on one that it missed.
    """
    if previous and schedule.sequence <= previous.sequence:
        raise StoreError(f"it already has another term, with sequence {previous.sequence}")
    has_new_date = previous is None or previous.destroy_at != schedule.destroy_at
    if has_new_date and schedule.is_due(now) and not allow_past:
        raise StoreError(f"the date of destruction is already past by its clock ({now})")
