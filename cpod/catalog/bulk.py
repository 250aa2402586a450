"""Queries on what outlives a request in a Bulk job: its description, its unbound keys and the tokens sent.

An upload needs data keys before Salesforce has named the records. The keys wait here until the job's results
arrive, which may be days later and at another proxy. Bulk API 1.0 reports results in the order of a batch's
rows, so its keys are matched *by row*. Bulk API 2.0 echoes each row's tokens, so its are matched *by key*.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, exists, func, select

from cpod.catalog import erasures, records
from cpod.catalog.batches import WANTED, select_in_chunks
from cpod.catalog.database import add_rows, insert_new
from cpod.catalog.tables import Binding, bindings, bulk_jobs, bulk_keys, bulk_sent_tokens

# The batch id of every key in Bulk API 2.0, which has no batches.
NO_BATCH = ""
# The keys of rejected rows wait under this batch id until the job is forgotten. They are not discarded at
# once, so that the job's failed rows can still be decrypted.
_REJECTED_BATCH = "refused"
# A shared key is stored a second time under this row number, which no uploaded row has. Like a key that two
# rows use, it then appears twice in its batch, and so is never taken for the key of one rejected row.
_SHARED_ROW = 0


class StoredJob(NamedTuple):
    """What a proxy must know of a Bulk job to read its uploads and its results."""

    object: str
    operation: str
    key_field: str
    content_type: str
    delimiter: str


class BulkKey(NamedTuple):
    """The data key of one uploaded row, whose record is not known yet."""

    key_ref: str
    row_number: int
    policy_id: str
    object: str
    # Whether a shared claim offers the key to other writers (docs/spec/claims.md). Only `add_keys` reads it.
    is_shared: bool = False

    def binding(self, record_id: str) -> Binding:
        return Binding(self.key_ref, record_id, self.policy_id, self.object)


_KEYS = select(bulk_keys.c.key_ref, bulk_keys.c.row_number, bulk_keys.c.policy_id, bulk_keys.c.object)
_AWAITS_RESULT = bulk_keys.c.batch_id != _REJECTED_BATCH
_IS_UNBOUND = ~exists().where(bindings.c.key_ref == bulk_keys.c.key_ref)


def add_job(db: Connection, job_id: str, job: StoredJob, *, now: int, expires: int) -> None:
    """Stores a job until `expires`, and forgets the jobs that have expired by `now`."""
    for expired in db.scalars(select(bulk_jobs.c.id).where(bulk_jobs.c.expires < now)).all():
        forget_job(db, expired)
    db.execute(insert_new(db, bulk_jobs), {"id": job_id, "expires": expires, **job._asdict()})


def find_job(db: Connection, job_id: str) -> StoredJob | None:
    query = select(*(bulk_jobs.c[name] for name in StoredJob._fields)).where(bulk_jobs.c.id == job_id)
    row = db.execute(query).first()
    return StoredJob(*row) if row else None


def forget_job(db: Connection, job_id: str) -> None:
    """Removes a job, and discards the keys of its rejected rows, which no erasure could ever find."""
    rejected = db.execute(_KEYS.where(_in_batch(job_id, _REJECTED_BATCH), _IS_UNBOUND))
    if keys := [BulkKey(*row).binding(erasures.NO_RECORD) for row in rejected]:
        erasures.discard_keys(db, keys)
    for table in (bulk_keys, bulk_sent_tokens):
        db.execute(table.delete().where(table.c.job_id == job_id))
    db.execute(bulk_jobs.delete().where(bulk_jobs.c.id == job_id))


def add_sent_tokens(db: Connection, job_id: str, tokens: Collection[bytes]) -> None:
    """Notes tokens that the client put in an upload, so that their echo in the results is not decrypted."""
    rows = [{"job_id": job_id, "token": token.decode()} for token in tokens]
    db.execute(insert_new(db, bulk_sent_tokens), rows)


def sent_tokens(db: Connection, job_id: str) -> set[bytes]:
    query = select(bulk_sent_tokens.c.token).where(bulk_sent_tokens.c.job_id == job_id)
    return {token.encode() for token in db.scalars(query)}


def add_keys(db: Connection, job_id: str, batch_id: str, keys: Sequence[BulkKey]) -> None:
    """Stores the keys of uploaded rows, to be bound when the results name their records."""
    numbered = [(key, key.row_number) for key in keys] + [(key, _SHARED_ROW) for key in keys if key.is_shared]
    rows = [(job_id, batch_id, key.key_ref, number, key.policy_id, key.object) for key, number in numbered]
    add_rows(db, bulk_keys, rows)


def unbound_batches(db: Connection, job_id: str) -> set[str]:
    """Returns the ids of the job's batches whose keys still wait for results."""
    query = select(bulk_keys.c.batch_id).where(bulk_keys.c.job_id == job_id, _AWAITS_RESULT)
    return set(db.scalars(query.distinct()))


def has_unbound_keys(db: Connection, job_id: str) -> bool:
    """Says whether a key that waits for the job's results is still bound to no record."""
    query = select(bulk_keys.c.key_ref).where(bulk_keys.c.job_id == job_id, _AWAITS_RESULT, _IS_UNBOUND)
    return db.scalar(query.limit(1)) is not None


def jobs_with_unbound_keys(db: Connection, object_name: str) -> list[str]:
    """Returns the ids of the jobs in which keys of this object still wait for results."""
    query = select(bulk_keys.c.job_id).where(bulk_keys.c.object == object_name, _AWAITS_RESULT)
    return sorted(db.scalars(query.distinct()))


def forget_batch_keys(db: Connection, job_id: str, batch_id: str) -> None:
    """Removes a batch's keys once its results are dealt with. Those marked as rejected stay."""
    db.execute(bulk_keys.delete().where(_in_batch(job_id, batch_id)))


def bind_by_key(db: Connection, job_id: str, saved: Collection[tuple[str, str]]) -> list[Binding]:
    """Binds the keys of saved rows in Bulk API 2.0, given pairs of key reference and record id.

    A key that was not stored for this job is ignored. Returns the bindings that could not be made because the
    key belongs to another record.
    """
    query = _KEYS.where(_in_batch(job_id, NO_BATCH), bulk_keys.c.key_ref.in_(WANTED))
    rows = select_in_chunks(db, query, {key_ref for key_ref, _ in saved})
    keys = {row.key_ref: BulkKey(*row) for row in rows}
    return _bind(db, [keys[key_ref].binding(record_id) for key_ref, record_id in saved if key_ref in keys])


def bind_by_row(db: Connection, job_id: str, batch_id: str, saved: Mapping[int, str]) -> list[Binding]:
    """Does what `bind_by_key` does for a batch of Bulk API 1.0, given record ids by row number."""
    keys = [BulkKey(*row) for row in db.execute(_KEYS.where(_in_batch(job_id, batch_id)))]
    return _bind(db, [key.binding(saved[key.row_number]) for key in keys if key.row_number in saved])


def mark_rejected_by_key(
    db: Connection, job_id: str, key_refs: Collection[str], batch_id: str = NO_BATCH
) -> None:
    """Sets aside the keys of rows that Salesforce rejected, for `forget_job` to discard.

    It leaves out a key that is bound, shared or used by several rows, since a saved record may have it.
    """
    is_named = _in_batch(job_id, batch_id) & bulk_keys.c.key_ref.in_(WANTED)
    used_once = (
        select(bulk_keys.c.key_ref)
        .where(is_named, _IS_UNBOUND)
        .group_by(bulk_keys.c.key_ref)
        .having(func.count() == 1)
    )
    rejected = [key_ref for (key_ref,) in select_in_chunks(db, used_once, key_refs)]
    keys = [BulkKey(*row) for row in select_in_chunks(db, _KEYS.where(is_named), rejected)]
    add_keys(db, job_id, _REJECTED_BATCH, keys)


def mark_rejected_by_row(db: Connection, job_id: str, batch_id: str, row_numbers: Collection[int]) -> None:
    """Does what `mark_rejected_by_key` does for a batch of Bulk API 1.0."""
    query = _KEYS.where(_in_batch(job_id, batch_id), bulk_keys.c.row_number.in_(WANTED))
    key_refs = {row.key_ref for row in select_in_chunks(db, query, row_numbers)}
    mark_rejected_by_key(db, job_id, key_refs, batch_id)


def _in_batch(job_id: str, batch_id: str) -> ColumnElement[bool]:
    return (bulk_keys.c.job_id == job_id) & (bulk_keys.c.batch_id == batch_id)


def _bind(db: Connection, new: list[Binding]) -> list[Binding]:
    if new:
        records.bind_keys(db, new)
    owners = records.records_of_keys(db, {binding.key_ref for binding in new})
    return [binding for binding in new if owners[binding.key_ref] != binding.record_id]
