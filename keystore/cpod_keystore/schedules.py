"""Each policy's Term at a store, and whether the policy has ended there. Callers hold the store's lock."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Literal, Self

from pydantic import Field

from cpod_keystore import disk
from cpod_keystore.protocol.formats import DestructionSchedule, Order
from cpod_keystore.protocol.statements import Document, Hex32, Time
from cpod_keystore.protocol.store import TOO_LATE, StoreError


class _Record(Document):
    type: Literal["cpod/policy-standing/v1"] = "cpod/policy-standing/v1"
    term: DestructionSchedule | None = None
    ended_by: Order | DestructionSchedule | None = None
    since: Time | None = None  # When the latest of its Terms was issued. It never goes back.
    # By the digest of `term` or `ended_by`, that of the roster whose operators approved it.
    approved: dict[Hex32, Hex32] = Field(default_factory=dict)

    def but(self, **changes: object) -> Self:
        return self.model_copy(update=changes)


def name_of(policy_id: str) -> str:
    return hashlib.sha256(policy_id.encode()).hexdigest()


class ScheduleFiles:
    """Each deadline is also an empty file named TIME_POLICY, so that looking for due ones reads no record."""

    def __init__(self, records: Path, deadlines: Path) -> None:
        self._records = records
        self._deadlines = deadlines

    def in_force(self, policy_id: str) -> DestructionSchedule | None:
        record = self._read(name_of(policy_id))
        return record.ended_by if isinstance(record.ended_by, DestructionSchedule) else record.term

    def newest(self, policy_id: str) -> tuple[int, str]:
        """The sequence and the time that approvals must not be older than."""
        record = self._read(name_of(policy_id))
        return record.term.sequence if record.term else 0, record.since or ""

    def roster_behind(self, term: DestructionSchedule) -> str | None:
        return self._read(name_of(term.policy_id)).approved.get(term.digest())

    def set(
        self, term: DestructionSchedule, now: str, approve: Callable[[], str | None], *, late: bool = False
    ) -> None:
        """`approve` is asked if the Term hastens destruction. It raises, or gives the approving roster."""
        name = name_of(term.policy_id)
        record = self._read(name)
        held = record.term
        if held is None or held.digest() != term.digest():
            if held and term.sequence <= held.sequence:
                raise StoreError(f"it already has another term, with sequence {held.sequence}")
            if not late and term.is_due(now) and (held is None or held.destroy_at != term.destroy_at):
                raise StoreError(f"the date of destruction is already past by its clock ({now})")
            ending = record.ended_by.digest() if record.ended_by else None
            approved = {digest: roster for digest, roster in record.approved.items() if digest == ending}
            if term.hastens(held) and (roster := approve()):
                approved[term.digest()] = roster
            if term.destroy_at:
                disk.write_secret(self._deadline(term), b"")
            since = max(record.since or "", min(term.issued_at, now))
            self._write(name, record.but(term=term, since=since, approved=approved))
            if held and held.destroy_at not in (None, term.destroy_at) and held != record.ended_by:
                self._deadline(held).unlink(missing_ok=True)
        # The Term is kept for `admit`, but nobody may count this store as one that has saved its fragment.
        if record.ended_by and record.ended_by.digest() != term.digest():
            raise StoreError(TOO_LATE)

    def admit(self, policy_id: str, now: str) -> None:
        """Returns only if the policy may have a new generation here."""
        name = name_of(policy_id)
        record = self._read(name)
        term, ended_by = record.term, record.ended_by
        if ended_by is None:
            return
        if not (
            isinstance(ended_by, DestructionSchedule)
            and term
            and self._was_ended_in_error(ended_by, term, now)
        ):
            raise StoreError("the policy has ended, and takes no new key")
        if term.destroy_at:
            disk.write_secret(self._deadline(term), b"")
        self._write(name, record.but(ended_by=None))

    def _was_ended_in_error(self, ended_by: DestructionSchedule, term: DestructionSchedule, now: str) -> bool:
        """By a clock since corrected, or while out of reach of a Term that lifted the date in good time."""
        return not ended_by.is_due(now) or (
            term.sequence > ended_by.sequence
            and not ended_by.is_due(term.issued_at)
            and not self._deadline(ended_by).exists()
        )

    def revoke(self, order: Order) -> None:
        name = name_of(order.policy_id)
        record = self._read(name)
        if not isinstance(record.ended_by, Order):
            self._write(name, record.but(ended_by=order))

    def due(self, now: str) -> list[tuple[str, str]]:
        """The deadlines that have come and are not settled: each one's time, and its policy's `name_of`."""
        found = (file.partition("_") for file in os.listdir(self._deadlines))  # noqa: PTH208
        return sorted((time, name) for time, _, name in found if name and time <= now)

    def end(self, time: str, name: str) -> DestructionSchedule | None:
        """Ends a policy whose deadline has come and returns the Term, unless a later Term has moved it."""
        record = self._read(name)
        term, ended_by = record.term, record.ended_by
        if term and term.destroy_at == time:
            if not isinstance(ended_by, Order) and ended_by != term:
                self._write(name, record.but(ended_by=term))
            return term
        return ended_by if isinstance(ended_by, DestructionSchedule) and ended_by.destroy_at == time else None

    def settle(self, time: str, name: str) -> None:
        (self._deadlines / f"{time}_{name}").unlink()

    def _deadline(self, term: DestructionSchedule) -> Path:
        return self._deadlines / f"{term.destroy_at}_{name_of(term.policy_id)}"

    def _read(self, name: str) -> _Record:
        try:
            return _Record.from_json((self._records / name).read_bytes())
        except FileNotFoundError:
            self._records.stat()  # A lost folder is an outage, not the absence of terms.
            return _Record()

    def _write(self, name: str, record: _Record) -> None:
        disk.write_atomically(self._records / name, record.to_json())
