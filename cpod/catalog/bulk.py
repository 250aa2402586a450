"""What outlives a request in a Bulk job: its description, its unbound keys and the tokens its caller sent."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from sqlalchemy import (
    BigInteger,
    BindParameter,
    Column,
    Connection,
    Integer,
    Table,
    Text,
    bindparam,
    exists,
    func,
    select,
)

from cpod.catalog import erasures, records
from cpod.catalog.batches import select_in_chunks
from cpod.catalog.database import add_rows, insert_new
from cpod.catalog.records import Binding
from cpod.catalog.tables import bindings, metadata

bulk_jobs = Table(
    "bulk_jobs",
    metadata,
    Column("id", Text, primary_key=True),
    Column("object", Text, nullable=False),
    Column("operation", Text, nullable=False),
    Column("key_field", Text, nullable=False),
    Column("content_type", Text, nullable=False),
    Column("delimiter", Text, nullable=False),
    Column("expires", BigInteger, nullable=False, index=True),
)

# Keys of rows whose record only the job's results will tell: new ones, and those that an upsert expects to
# find. Bulk API 2.0 has the one batch "".
bulk_keys = Table(
    "bulk_keys",
    metadata,
    Column("job_id", Text, primary_key=True),
    Column("batch_id", Text, primary_key=True),
    Column("key_ref", Text, primary_key=True),
    Column("row_number", Integer, primary_key=True, autoincrement=False),
    Column("policy_id", Text, nullable=False),
    Column("object", Text, nullable=False),
    sqlite_with_rowid=False,
)
# Keys of refused rows wait in this batch until the job is forgotten, so that its failed rows still open.
_REFUSED = "refused"
# A key that other writers may have taken up is noted a second time, with this row number.
SHARED_ROW = 0
_IS_UNSETTLED = bulk_keys.c.batch_id != _REFUSED
_IS_UNBOUND = ~exists().where(bindings.c.key_ref == bulk_keys.c.key_ref)

# The start of each token that was in an upload. Its echo in the job's results is not opened.
bulk_sent_tokens = Table(
    "bulk_sent_tokens",
    metadata,
    Column("job_id", Text, primary_key=True),
    Column("token", Text, primary_key=True),
    sqlite_with_rowid=False,
)


class StoredJob(NamedTuple):
    object: str
    operation: str
    key_field: str
    content_type: str
    delimiter: str


class BulkKey(NamedTuple):
    key_ref: str
    row_number: int
    policy_id: str
    object: str

    def binding(self, record_id: str) -> Binding:
        return Binding(self.key_ref, record_id, self.policy_id, self.object)


def add_job(db: Connection, job_id: str, job: StoredJob, *, now: int, expires: int) -> None:
    """Also forgets the jobs that Salesforce has forgotten."""
    for expired in db.scalars(select(bulk_jobs.c.id).where(bulk_jobs.c.expires < now)).all():
        forget_job(db, expired)
    db.execute(insert_new(db, bulk_jobs), {"id": job_id, "expires": expires, **job._asdict()})


def find_job(db: Connection, job_id: str) -> StoredJob | None:
    row = db.execute(
        select(*(bulk_jobs.c[name] for name in StoredJob._fields)).where(bulk_jobs.c.id == job_id)
    ).first()
    return StoredJob(*row) if row else None


def forget_job(db: Connection, job_id: str) -> None:
    """Gives up the keys of its refused rows, since no erasure could ever find them."""
    refused = _MINTED.where(bulk_keys.c.job_id == job_id, bulk_keys.c.batch_id == _REFUSED, _IS_UNBOUND)
    if keys := [BulkKey(*row).binding("") for row in db.execute(refused)]:
        erasures.discard_keys(db, keys)
    for table in (bulk_keys, bulk_sent_tokens):
        db.execute(table.delete().where(table.c.job_id == job_id))
    db.execute(bulk_jobs.delete().where(bulk_jobs.c.id == job_id))


def add_sent_tokens(db: Connection, job_id: str, tokens: Collection[bytes]) -> None:
    db.execute(
        insert_new(db, bulk_sent_tokens), [{"job_id": job_id, "token": token.decode()} for token in tokens]
    )


def sent_tokens(db: Connection, job_id: str) -> set[bytes]:
    return {
        token.encode()
        for token in db.scalars(select(bulk_sent_tokens.c.token).where(bulk_sent_tokens.c.job_id == job_id))
    }


def add_keys(db: Connection, job_id: str, batch_id: str, keys: Sequence[BulkKey]) -> None:
    add_rows(db, bulk_keys, [(job_id, batch_id, *key) for key in keys])


def unbound_batches(db: Connection, job_id: str) -> set[str]:
    return set(
        db.scalars(select(bulk_keys.c.batch_id).where(bulk_keys.c.job_id == job_id, _IS_UNSETTLED).distinct())
    )


def has_unbound_keys(db: Connection, job_id: str) -> bool:
    query = select(bulk_keys.c.key_ref).where(bulk_keys.c.job_id == job_id, _IS_UNSETTLED, _IS_UNBOUND)
    return db.scalar(query.limit(1)) is not None


def jobs_with_unbound_keys(db: Connection, object_name: str) -> list[str]:
    """Jobs with keys of this object whose records are not known yet."""
    query = select(bulk_keys.c.job_id).where(bulk_keys.c.object == object_name, _IS_UNSETTLED)
    return sorted(db.scalars(query.distinct()))


def forget_batch_keys(db: Connection, job_id: str, batch_id: str) -> None:
    db.execute(bulk_keys.delete().where(bulk_keys.c.job_id == job_id, bulk_keys.c.batch_id == batch_id))


_WANTED: BindParameter[Any] = bindparam("wanted", expanding=True)
_OWNERS = select(bindings.c.key_ref, bindings.c.record_id).where(bindings.c.key_ref.in_(_WANTED))
_MINTED = select(*(bulk_keys.c[name] for name in BulkKey._fields))


def bind_by_key(db: Connection, job_id: str, saved: Collection[tuple[str, str]]) -> list[Binding]:
    """Takes pairs of key reference and record id. A key that the job did not note is not its to bind."""
    query = _MINTED.where(
        bulk_keys.c.job_id == job_id, bulk_keys.c.batch_id == "", bulk_keys.c.key_ref.in_(_WANTED)
    )
    keys = {
        row.key_ref: BulkKey(*row) for row in select_in_chunks(db, query, {key_ref for key_ref, _ in saved})
    }
    return _bind(db, [keys[key_ref].binding(record_id) for key_ref, record_id in saved if key_ref in keys])


def bind_by_row(db: Connection, job_id: str, batch_id: str, saved: Mapping[int, str]) -> list[Binding]:
    rows = db.execute(_MINTED.where(bulk_keys.c.job_id == job_id, bulk_keys.c.batch_id == batch_id))
    keys = [BulkKey(*row) for row in rows]
    return _bind(db, [key.binding(saved[key.row_number]) for key in keys if key.row_number in saved])


def mark_rejected_by_key(db: Connection, job_id: str, key_refs: Collection[str], batch_id: str = "") -> None:
    """Sets aside the keys of refused rows. It spares any that another row or writer may be saved with."""
    its = (bulk_keys.c.job_id == job_id, bulk_keys.c.batch_id == batch_id, bulk_keys.c.key_ref.in_(_WANTED))
    unshared = (
        select(bulk_keys.c.key_ref)
        .where(*its, _IS_UNBOUND)
        .group_by(bulk_keys.c.key_ref)
        .having(func.count() == 1)
    )
    alone = [key_ref for (key_ref,) in select_in_chunks(db, unshared, key_refs)]
    add_keys(
        db, job_id, _REFUSED, [BulkKey(*row) for row in select_in_chunks(db, _MINTED.where(*its), alone)]
    )


def mark_rejected_by_row(db: Connection, job_id: str, batch_id: str, refused: Collection[int]) -> None:
    its = (
        bulk_keys.c.job_id == job_id,
        bulk_keys.c.batch_id == batch_id,
        bulk_keys.c.row_number.in_(_WANTED),
    )
    mark_rejected_by_key(
        db, job_id, {row.key_ref for row in select_in_chunks(db, _MINTED.where(*its), refused)}, batch_id
    )


def _bind(db: Connection, new: list[Binding]) -> list[Binding]:
    """Returns the bindings that could not be made, because the key is another record's."""
    if new:
        records.bind_keys(db, new)
    owners = dict(select_in_chunks(db, _OWNERS, {binding.key_ref for binding in new}))
    return [binding for binding in new if owners[binding.key_ref] != binding.record_id]
