"""Queries on the journal of a migration or release, and on the locks by which erasures keep it off records.

The journal has what the protected fields of a batch's records stored before the batch was written. It has
tokens only. docs/spec/rewrite-journal.md has the protocol.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection, bindparam, func, select

from cpod.catalog.batches import WANTED, select_in_chunks
from cpod.catalog.claims import now_ms
from cpod.catalog.database import add_rows
from cpod.catalog.tables import erased_records, erasure_locks, rewrite_journal

_ERASURE_LOCK_SECONDS = 3600  # How long the locks outlast an erasure that was killed.
_IS_RECORD = rewrite_journal.c.record_id == bindparam("id")
_IS_ENTRY = (_IS_RECORD, rewrite_journal.c.field == bindparam("name"))


class JournalEntry(NamedTuple):
    """What one field of one record stored before cpod wrote the record. `tables.py` explains the columns."""

    record_id: str
    field: str
    object: str
    token: str
    was_clear: bool
    epoch: int
    is_started: bool = False
    clear_job_id: str | None = None
    lands_until_ms: int = 0
    found_digest: str | None = None
    found_modstamp: str | None = None
    read_modstamp: str | None = None
    unlocked_ms: int | None = None


class ClearWrite(NamedTuple):
    """A write by a migration or release that has a record's values in the clear, and has not ended."""

    record_id: str
    job_id: str | None  # None for a REST request.
    can_land: bool  # False while its job is uploaded and not started.


# --- The journal


def add_entries(db: Connection, entries: Sequence[JournalEntry]) -> None:
    """Stores entries. A field that has one keeps it, since that has the earlier value."""
    add_rows(db, rewrite_journal, entries)


def list_entries(db: Connection, record_ids: Collection[str] | None = None) -> list[JournalEntry]:
    query = select(rewrite_journal).order_by(rewrite_journal.c.record_id, rewrite_journal.c.field)
    if record_ids is None:
        return [JournalEntry(*row) for row in db.execute(query)]
    wanted = query.where(rewrite_journal.c.record_id.in_(WANTED))
    return [JournalEntry(*row) for row in select_in_chunks(db, wanted, record_ids)]


def count_entries(db: Connection) -> int:
    return db.scalar(select(func.count()).select_from(rewrite_journal)) or 0


def count_started_entries(db: Connection) -> int:
    """Counts the values that Salesforce may have replaced, so that the journal may have their only copy."""
    return db.scalar(select(func.count()).where(rewrite_journal.c.is_started.is_(True))) or 0


def mark_uploading(db: Connection, record_ids: Collection[str], clear_job_id: str) -> None:
    """Notes that a Bulk job is about to get these records' values in the clear."""
    _update_records(db, record_ids, clear_job_id=clear_job_id)


def mark_started(db: Connection, record_ids: Collection[str], lands_until_ms: int) -> None:
    """Notes that Salesforce may write these records from now on. The time is 0 if it gets only tokens."""
    _update_records(db, record_ids, is_started=True, lands_until_ms=lands_until_ms)


def mark_request_ended(db: Connection, record_ids: Collection[str]) -> None:
    _update_records(db, record_ids, lands_until_ms=0)


def mark_job_ended(db: Connection, job_id: str) -> None:
    of_job = rewrite_journal.update().where(rewrite_journal.c.clear_job_id == job_id)
    db.execute(of_job.values(clear_job_id=None, lands_until_ms=0))


def mark_unlocked(db: Connection, since_ms: int) -> None:
    """Notes that clients could write the records that no run has compared. An earlier time stays."""
    is_uncompared = (
        rewrite_journal.c[name].is_(None) for name in ("found_modstamp", "found_digest", "unlocked_ms")
    )
    db.execute(rewrite_journal.update().where(*is_uncompared).values(unlocked_ms=since_ms))


def set_found(db: Connection, entries: Sequence[JournalEntry]) -> None:
    """Stores the `found_digest`, `found_modstamp` and `unlocked_ms` of these entries."""
    rows = [
        {
            "id": each.record_id,
            "name": each.field,
            "found_digest": each.found_digest,
            "unlocked_ms": each.unlocked_ms,
            "found_modstamp": each.found_modstamp,
        }
        for each in entries
    ]
    if rows:
        db.execute(rewrite_journal.update().where(*_IS_ENTRY), rows)


def remove_entries(db: Connection, entries: Collection[JournalEntry]) -> None:
    if entries:
        rows = [{"id": each.record_id, "name": each.field} for each in entries]
        db.execute(rewrite_journal.delete().where(*_IS_ENTRY), rows)


def remove_unstarted(db: Connection) -> None:
    """Removes the entries of the records that were never written. End their Bulk job first."""
    db.execute(rewrite_journal.delete().where(rewrite_journal.c.is_started.is_(False)))


def copy_journal(live: Connection, restored: Connection) -> None:
    """Gives a restored catalog the live one's journal. The backup's is of batches that may have ended."""
    restored.execute(rewrite_journal.delete())
    add_entries(restored, list_entries(live))


def _update_records(db: Connection, record_ids: Collection[str], **values: Any) -> None:
    if record_ids:
        update = rewrite_journal.update().where(_IS_RECORD).values(**values)
        db.execute(update, [{"id": record_id} for record_id in record_ids])


# --- Erasures


def list_clear_writes(db: Connection, record_ids: Collection[str]) -> set[ClearWrite]:
    columns = rewrite_journal.c
    query = select(columns.record_id, columns.clear_job_id, columns.lands_until_ms)
    rows = select_in_chunks(db, query.where(columns.record_id.in_(WANTED)), record_ids)
    writes = (ClearWrite(record_id, job_id, until > now_ms()) for record_id, job_id, until in rows)
    return {write for write in writes if write.job_id or write.can_land}


def erased_after(db: Connection, epochs: Mapping[str, int]) -> set[str]:
    """Returns those of the records that were erased after the epoch that is given for each."""
    query = select(erased_records.c.record_id, erased_records.c.epoch)
    rows = select_in_chunks(db, query.where(erased_records.c.record_id.in_(WANTED)), epochs)
    return {record_id for record_id, epoch in rows if epoch > epochs[record_id]}


def erased_since_journalled(db: Connection) -> frozenset[str]:
    """Returns the records in the journal that were erased after their values were read."""
    is_later = (erased_records.c.record_id == rewrite_journal.c.record_id) & (
        erased_records.c.epoch > rewrite_journal.c.epoch
    )
    return frozenset(db.scalars(select(rewrite_journal.c.record_id).join(erased_records, is_later)))


def lock_for_erasure(db: Connection, lock_id: str, record_ids: Collection[str]) -> None:
    """Adds records to an erasure's lock, and renews it."""
    db.execute(erasure_locks.delete().where(erasure_locks.c.expires_ms < now_ms()))
    expires_ms = now_ms() + _ERASURE_LOCK_SECONDS * 1000
    db.execute(erasure_locks.update().where(erasure_locks.c.lock_id == lock_id).values(expires_ms=expires_ms))
    add_rows(db, erasure_locks, [(record_id, lock_id, expires_ms) for record_id in record_ids])


def unlock_after_erasure(db: Connection, lock_id: str) -> None:
    db.execute(erasure_locks.delete().where(erasure_locks.c.lock_id == lock_id))


def locked_for_erasure(db: Connection, record_ids: Collection[str]) -> set[str]:
    """Returns those of the records that a running erasure has locked."""
    query = select(erasure_locks.c.record_id).where(
        erasure_locks.c.record_id.in_(WANTED), erasure_locks.c.expires_ms >= now_ms()
    )
    return {record_id for (record_id,) in select_in_chunks(db, query, record_ids)}
