"""How far a migration or release has come, and which records it is rewriting just now.

Bulk API has no conditional update. So proxies refuse protected writes to the fenced records, which the job
would otherwise overwrite with older values.
"""

import secrets
from collections.abc import Iterable
from typing import NamedTuple

from sqlalchemy import BigInteger, Column, Connection, Table, Text, select

from cpod.catalog.claims import now_ms
from cpod.catalog.epochs import publish_epoch
from cpod.catalog.tables import metadata

RECORD_LOCK_SECONDS = 300  # How long a fence outlasts a job that was killed.
_THIS_PROCESS = secrets.token_hex(16)

rewrite_cursors = Table(
    "rewrite_cursors",
    metadata,
    Column("scope", Text, primary_key=True),
    Column("last_id", Text, nullable=False),
)
rewrite_fences = Table(
    "rewrite_fences",
    metadata,
    Column("holder", Text, primary_key=True),
    Column("record_ids", Text, nullable=False),
    Column("expires_ms", BigInteger, nullable=False),
    Column("job_id", Text),
)


class RecordLock(NamedTuple):
    record_ids: frozenset[str]  # In 15 characters.
    expires_ms: int

    def is_locked(self, record_id: str | None) -> bool:
        return record_id in self.record_ids and now_ms() < self.expires_ms


def locks_of_other_processes(db: Connection) -> list[RecordLock]:
    """A job's own proxy runs in its process, and must pass."""
    rows = db.execute(select(rewrite_fences).where(rewrite_fences.c.holder != _THIS_PROCESS))
    return [RecordLock(frozenset(row.record_ids.split()), row.expires_ms) for row in rows]


def lock_records(db: Connection, record_ids: Iterable[str]) -> int:
    """Takes the place of any other. Pass the result to `wait_for_proxies`."""
    db.execute(rewrite_fences.delete())
    listed = " ".join(record_id[:15] for record_id in record_ids)
    db.execute(rewrite_fences.insert().values(holder=_THIS_PROCESS, record_ids=listed, expires_ms=0))
    return renew_record_lock(db)


def renew_record_lock(db: Connection) -> int:
    db.execute(rewrite_fences.update().values(expires_ms=now_ms() + RECORD_LOCK_SECONDS * 1000))
    return publish_epoch(db)


def unlock_records(db: Connection) -> int | None:
    return publish_epoch(db) if db.execute(rewrite_fences.delete()).rowcount else None


def set_bulk_job(db: Connection, job_id: str | None) -> None:
    db.execute(rewrite_fences.update().values(job_id=job_id))


def get_bulk_job(db: Connection) -> str | None:
    """The Bulk job that may still be writing the fenced records."""
    return db.scalar(select(rewrite_fences.c.job_id))


def get_cursor(db: Connection, scope: str) -> str | None:
    return db.scalar(select(rewrite_cursors.c.last_id).where(rewrite_cursors.c.scope == scope))


def set_cursor(db: Connection, scope: str, last_id: str | None) -> None:
    db.execute(rewrite_cursors.delete().where(rewrite_cursors.c.scope == scope))
    if last_id:
        db.execute(rewrite_cursors.insert().values(scope=scope, last_id=last_id))


def forget_cursors(db: Connection) -> None:
    db.execute(rewrite_cursors.delete())
