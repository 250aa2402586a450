"""How far a migration or release has come, and which records it is rewriting just now.

Bulk API has no conditional update. So proxies refuse protected writes to the fenced records, which the job
would otherwise overwrite with older values.
"""

import secrets
from collections.abc import Iterable
from typing import NamedTuple

from sqlalchemy import BigInteger, Column, Connection, Table, Text, select

from cpod.catalog.claims import now_ms
from cpod.catalog.epochs import publish
from cpod.catalog.tables import metadata

FENCE_SECONDS = 300  # How long a fence outlasts a job that was killed.
_THIS_PROCESS = secrets.token_hex(16)

cursors = Table(
    "rewrite_cursors",
    metadata,
    Column("scope", Text, primary_key=True),
    Column("last_id", Text, nullable=False),
)
fences = Table(
    "rewrite_fences",
    metadata,
    Column("holder", Text, primary_key=True),
    Column("record_ids", Text, nullable=False),
    Column("expires_ms", BigInteger, nullable=False),
    Column("job_id", Text),
)


class Fence(NamedTuple):
    record_ids: frozenset[str]  # In 15 characters.
    expires_ms: int

    def holds(self, record_id: str | None) -> bool:
        return record_id in self.record_ids and now_ms() < self.expires_ms


def others_fences(db: Connection) -> list[Fence]:
    """A job's own proxy runs in its process, and must pass."""
    rows = db.execute(select(fences).where(fences.c.holder != _THIS_PROCESS))
    return [Fence(frozenset(row.record_ids.split()), row.expires_ms) for row in rows]


def put_fence(db: Connection, record_ids: Iterable[str]) -> int:
    """Takes the place of any other. Pass the result to `wait_for_proxies`."""
    db.execute(fences.delete())
    listed = " ".join(record_id[:15] for record_id in record_ids)
    db.execute(fences.insert().values(holder=_THIS_PROCESS, record_ids=listed, expires_ms=0))
    return renew_fence(db)


def renew_fence(db: Connection) -> int:
    db.execute(fences.update().values(expires_ms=now_ms() + FENCE_SECONDS * 1000))
    return publish(db)


def lift_fence(db: Connection) -> int | None:
    return publish(db) if db.execute(fences.delete()).rowcount else None


def note_job(db: Connection, job_id: str | None) -> None:
    db.execute(fences.update().values(job_id=job_id))


def noted_job(db: Connection) -> str | None:
    """The Bulk job that may still be writing the fenced records."""
    return db.scalar(select(fences.c.job_id))


def cursor(db: Connection, scope: str) -> str | None:
    return db.scalar(select(cursors.c.last_id).where(cursors.c.scope == scope))


def set_cursor(db: Connection, scope: str, last_id: str | None) -> None:
    db.execute(cursors.delete().where(cursors.c.scope == scope))
    if last_id:
        db.execute(cursors.insert().values(scope=scope, last_id=last_id))


def forget_cursors(db: Connection) -> None:
    db.execute(cursors.delete())
