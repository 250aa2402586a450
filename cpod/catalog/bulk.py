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
from cpod.catalog.batches import rows_for
from cpod.catalog.database import add_rows, insert_new
from cpod.catalog.records import Binding
from cpod.catalog.tables import bindings, metadata

jobs = Table(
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
minted = Table(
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
_IS_UNSETTLED = minted.c.batch_id != _REFUSED
_IS_UNBOUND = ~exists().where(bindings.c.key_ref == minted.c.key_ref)

# The start of each token that was in an upload. Its echo in the job's results is not opened.
sent = Table(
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


class Minted(NamedTuple):
    key_ref: str
    row_number: int
    policy_id: str
    object: str

    def binding(self, record_id: str) -> Binding:
        return Binding(self.key_ref, record_id, self.policy_id, self.object)


def add_job(db: Connection, job_id: str, job: StoredJob, *, now: int, expires: int) -> None:
    """Also forgets the jobs that Salesforce has forgotten."""
    for expired in db.scalars(select(jobs.c.id).where(jobs.c.expires < now)).all():
        forget_job(db, expired)
    db.execute(insert_new(db, jobs), {"id": job_id, "expires": expires, **job._asdict()})


def find_job(db: Connection, job_id: str) -> StoredJob | None:
    row = db.execute(select(*(jobs.c[name] for name in StoredJob._fields)).where(jobs.c.id == job_id)).first()
    return StoredJob(*row) if row else None


def forget_job(db: Connection, job_id: str) -> None:
    """Gives up the keys of its refused rows, since no erasure could ever find them."""
    refused = _MINTED.where(minted.c.job_id == job_id, minted.c.batch_id == _REFUSED, _IS_UNBOUND)
    if keys := [Minted(*row).binding("") for row in db.execute(refused)]:
        erasures.discard(db, keys)
    for table in (minted, sent):
        db.execute(table.delete().where(table.c.job_id == job_id))
    db.execute(jobs.delete().where(jobs.c.id == job_id))


def add_sent(db: Connection, job_id: str, tokens: Collection[bytes]) -> None:
    db.execute(insert_new(db, sent), [{"job_id": job_id, "token": token.decode()} for token in tokens])


def sent_tokens(db: Connection, job_id: str) -> set[bytes]:
    return {token.encode() for token in db.scalars(select(sent.c.token).where(sent.c.job_id == job_id))}


def add_minted(db: Connection, job_id: str, batch_id: str, keys: Sequence[Minted]) -> None:
    add_rows(db, minted, [(job_id, batch_id, *key) for key in keys])


def unbound_batches(db: Connection, job_id: str) -> set[str]:
    return set(
        db.scalars(select(minted.c.batch_id).where(minted.c.job_id == job_id, _IS_UNSETTLED).distinct())
    )


def has_unbound_keys(db: Connection, job_id: str) -> bool:
    query = select(minted.c.key_ref).where(minted.c.job_id == job_id, _IS_UNSETTLED, _IS_UNBOUND)
    return db.scalar(query.limit(1)) is not None


def unsettled_jobs(db: Connection, object_name: str) -> list[str]:
    """Jobs with keys of this object whose records are not known yet."""
    query = select(minted.c.job_id).where(minted.c.object == object_name, _IS_UNSETTLED)
    return sorted(db.scalars(query.distinct()))


def forget_minted(db: Connection, job_id: str, batch_id: str) -> None:
    db.execute(minted.delete().where(minted.c.job_id == job_id, minted.c.batch_id == batch_id))


_WANTED: BindParameter[Any] = bindparam("wanted", expanding=True)
_OWNERS = select(bindings.c.key_ref, bindings.c.record_id).where(bindings.c.key_ref.in_(_WANTED))
_MINTED = select(*(minted.c[name] for name in Minted._fields))


def bind_by_key(db: Connection, job_id: str, saved: Collection[tuple[str, str]]) -> list[Binding]:
    """Takes pairs of key reference and record id. A key that the job did not note is not its to bind."""
    query = _MINTED.where(minted.c.job_id == job_id, minted.c.batch_id == "", minted.c.key_ref.in_(_WANTED))
    keys = {row.key_ref: Minted(*row) for row in rows_for(db, query, {key_ref for key_ref, _ in saved})}
    return _bind(db, [keys[key_ref].binding(record_id) for key_ref, record_id in saved if key_ref in keys])


def bind_by_row(db: Connection, job_id: str, batch_id: str, saved: Mapping[int, str]) -> list[Binding]:
    rows = db.execute(_MINTED.where(minted.c.job_id == job_id, minted.c.batch_id == batch_id))
    keys = [Minted(*row) for row in rows]
    return _bind(db, [key.binding(saved[key.row_number]) for key in keys if key.row_number in saved])


def refuse_by_key(db: Connection, job_id: str, key_refs: Collection[str], batch_id: str = "") -> None:
    """Sets aside the keys of refused rows. It spares any that another row or writer may be saved with."""
    its = (minted.c.job_id == job_id, minted.c.batch_id == batch_id, minted.c.key_ref.in_(_WANTED))
    unshared = (
        select(minted.c.key_ref).where(*its, _IS_UNBOUND).group_by(minted.c.key_ref).having(func.count() == 1)
    )
    alone = [key_ref for (key_ref,) in rows_for(db, unshared, key_refs)]
    add_minted(db, job_id, _REFUSED, [Minted(*row) for row in rows_for(db, _MINTED.where(*its), alone)])


def refuse_by_row(db: Connection, job_id: str, batch_id: str, refused: Collection[int]) -> None:
    its = (minted.c.job_id == job_id, minted.c.batch_id == batch_id, minted.c.row_number.in_(_WANTED))
    refuse_by_key(db, job_id, {row.key_ref for row in rows_for(db, _MINTED.where(*its), refused)}, batch_id)


def _bind(db: Connection, new: list[Binding]) -> list[Binding]:
    """Returns the bindings that could not be made, because the key is another record's."""
    if new:
        records.bind(db, new)
    owners = dict(rows_for(db, _OWNERS, {binding.key_ref for binding in new}))
    return [binding for binding in new if owners[binding.key_ref] != binding.record_id]
