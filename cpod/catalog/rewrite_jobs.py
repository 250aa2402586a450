"""Queries for a migration or a release: how far it has come, and which records it has locked.

Both jobs read records and write them back through Bulk API, which has no conditional update. A client's write
in between would be overwritten with an older value. So the job takes a record lock, and proxies refuse
protected writes to those records. A deployment has at most one record lock at a time.
"""

import secrets
from collections.abc import Iterable
from typing import NamedTuple

from sqlalchemy import Connection, select

from cpod.catalog import rewrite_journal
from cpod.catalog.claims import now_ms
from cpod.catalog.epochs import publish_epoch
from cpod.catalog.tables import rewrite_cursors, rewrite_fences

RECORD_LOCK_SECONDS = 300  # How long a record lock outlasts a job that was killed.
_THIS_PROCESS = secrets.token_hex(16)


class RecordLock(NamedTuple):
    """The records that a job is rewriting, and when its lock on them expires."""

    record_ids: frozenset[str]  # In 15 characters.
    expires_ms: int

    def is_locked(self, record_id: str | None) -> bool:
        return record_id in self.record_ids and now_ms() < self.expires_ms


def locks_of_other_processes(db: Connection) -> list[RecordLock]:
    """Returns the record locks to obey.

    A job's own proxy runs in the job's process. It is exempt, except for the records that were erased after
    the job read them, whose values it would otherwise encrypt under a new key.
    """
    locks = []
    for row in db.execute(select(rewrite_fences)).all():
        record_ids = frozenset(row.record_ids.split())
        if row.holder == _THIS_PROCESS:
            record_ids &= rewrite_journal.erased_since_journalled(db)
        if record_ids:
            locks.append(RecordLock(record_ids, row.expires_ms))
    return locks


def lock_records(db: Connection, record_ids: Iterable[str]) -> int:
    """Locks these records, in place of any other lock. Returns an epoch to pass to `wait_for_proxies`."""
    _note_expiry(db)
    db.execute(rewrite_fences.delete())
    listed = " ".join(record_id[:15] for record_id in record_ids)
    db.execute(rewrite_fences.insert().values(holder=_THIS_PROCESS, record_ids=listed, expires_ms=0))
    return _extend(db)


def renew_record_lock(db: Connection) -> int:
    """Makes the lock last for `RECORD_LOCK_SECONDS` from now. Returns the epoch that announces this."""
    _note_expiry(db)
    return _extend(db)


def _extend(db: Connection) -> int:
    db.execute(rewrite_fences.update().values(expires_ms=now_ms() + RECORD_LOCK_SECONDS * 1000))
    return publish_epoch(db)


def _note_expiry(db: Connection) -> None:
    """If the lock has expired, tells the journal since when clients could write its records."""
    expires_ms = db.scalar(select(rewrite_fences.c.expires_ms))
    if expires_ms is not None and expires_ms <= now_ms():
        rewrite_journal.mark_unlocked(db, expires_ms)


def unlock_records(db: Connection) -> int | None:
    """Removes the lock. Returns the epoch that announces this, or None if there was no lock."""
    _note_expiry(db)
    rewrite_journal.mark_unlocked(db, now_ms())
    return publish_epoch(db) if db.execute(rewrite_fences.delete()).rowcount else None


def set_bulk_job(db: Connection, job_id: str | None) -> None:
    """Notes which Bulk job is writing the locked records, or with None that no job is."""
    db.execute(rewrite_fences.update().values(job_id=job_id))


def get_bulk_job(db: Connection) -> str | None:
    """Returns the id of the Bulk job that may still be writing the locked records."""
    return db.scalar(select(rewrite_fences.c.job_id))


def get_cursor(db: Connection, scope: str) -> str | None:
    """Returns the id of the last record that the job named `scope` has finished, if it has begun."""
    return db.scalar(select(rewrite_cursors.c.last_id).where(rewrite_cursors.c.scope == scope))


def set_cursor(db: Connection, scope: str, last_id: str | None) -> None:
    """Notes the last record that the job named `scope` has finished. None removes the note."""
    db.execute(rewrite_cursors.delete().where(rewrite_cursors.c.scope == scope))
    if last_id:
        db.execute(rewrite_cursors.insert().values(scope=scope, last_id=last_id))


def forget_cursors(db: Connection) -> None:
    db.execute(rewrite_cursors.delete())
