"""Rows of erased records and their keys. They stay for good, so that a token reads as deleted."""

import secrets
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from sqlalchemy import (
    BigInteger,
    BindParameter,
    Column,
    ColumnElement,
    Connection,
    Table,
    Text,
    bindparam,
    distinct,
    func,
    select,
)

from cpod.catalog.batches import select_in_chunks
from cpod.catalog.database import insert_new
from cpod.catalog.epochs import publish_epoch
from cpod.catalog.rotations import rotations
from cpod.catalog.tables import bindings, deployment, events, held, metadata
from cpod.crypto import tokens
from cpod.crypto.pages import page_of

# The epoch in which each page was stored. It tells whether a key is older than an erasure or a rotation.
page_births = Table(
    "page_births",
    metadata,
    Column("id", Text, primary_key=True),
    Column("epoch", BigInteger, nullable=False, index=True),
    sqlite_with_rowid=False,
)

# `epoch` is that of the latest request. The salt hides the record's id in the log.
erased_records = Table(
    "erased_records",
    metadata,
    Column("record_id", Text, primary_key=True),
    Column("object", Text, primary_key=True),
    Column("epoch", BigInteger, nullable=False, index=True),
    Column("salt", Text, nullable=False),
    sqlite_with_rowid=False,
)

erased_keys = Table(
    "erased_keys",
    metadata,
    Column("key_ref", Text, primary_key=True),
    Column("page_id", Text, nullable=False, index=True),
    Column("policy_id", Text, nullable=False),
    Column("record_id", Text, nullable=False),
    Column("object", Text, nullable=False),
    Column("epoch", BigInteger, nullable=False, index=True),
    Column("salt", Text),  # Of the request that closed it. None for a key that no record ever had.
    sqlite_with_rowid=False,
)
OF_A_RECORD = erased_keys.c.record_id != ""
# Added to the epoch of a key whose erasure waits for operators. That closes it, beyond any rotation's reach.
_UNDECIDED = 2**62
IS_UNDECIDED = erased_keys.c.epoch >= _UNDECIDED

BindingRow = tuple[str, str, str, str]  # Key reference, record id, policy id, object.

_WANTED: BindParameter[Any] = bindparam("wanted", expanding=True)
_EPOCH = select(deployment.c.epoch)
_LATEST = select(
    *(
        select(func.max(table.c.epoch)).where(table.c.epoch <= _EPOCH.scalar_subquery()).scalar_subquery()
        for table in (erased_records, erased_keys)
    )
)
_AMONG = select(erased_keys.c.key_ref).where(erased_keys.c.key_ref.in_(_WANTED))
_IN_PAGES = select(erased_keys.c.key_ref, erased_keys.c.epoch).where(erased_keys.c.page_id.in_(_WANTED))
_REQUESTS = select(erased_records).where(erased_records.c.record_id.in_(_WANTED))
_BIRTHS = select(page_births).where(page_births.c.id.in_(_WANTED))
_BOUND = select(bindings.c.key_ref, bindings.c.record_id, bindings.c.policy_id, bindings.c.object).where(
    bindings.c.record_id.in_(_WANTED)
)
_HELD = select(held.c.reference, held.c.token).where(held.c.key_ref.in_(_WANTED))


def latest_erasure_epoch(db: Connection) -> int:
    """Grows with every erasure and reopening, once it is published."""
    return max(epoch or 0 for epoch in db.execute(_LATEST).one())


def erased_among(db: Connection, key_refs: Collection[str]) -> set[str]:
    return {key_ref for (key_ref,) in select_in_chunks(db, _AMONG, key_refs)}


def erased_by_page(
    db: Connection, page_ids: Collection[str], until: int | None = None
) -> dict[bytes, list[bytes]]:
    """The erased keys of these pages, by page. With `until`, only those erased up to that epoch."""
    found: dict[bytes, list[bytes]] = {}
    for key_ref, epoch in select_in_chunks(db, _IN_PAGES, page_ids):
        if until is None or epoch <= until:
            found.setdefault(page_of(key_ref.encode()), []).append(key_ref.encode())
    return found


def record_page_epochs(db: Connection, page_ids: Collection[str]) -> None:
    epoch = db.scalar(_EPOCH)
    db.execute(page_births.insert(), [{"id": page_id, "epoch": epoch} for page_id in page_ids])


def keys_of_records(db: Connection, object_name: str, record_ids: Collection[str]) -> list[BindingRow]:
    """Every key that the records have had, under any policy."""
    return [tuple(row) for row in select_in_chunks(db, _BOUND, record_ids) if row.object == object_name]


def salts_of_records(db: Connection, object_name: str, record_ids: Collection[str]) -> dict[str, str]:
    return {
        row.record_id: row.salt
        for row in select_in_chunks(db, _REQUESTS, record_ids)
        if row.object == object_name
    }


def erase_records(
    db: Connection,
    object_name: str,
    record_ids: Sequence[str],
    given_salts: Mapping[str, str] | None = None,
    *,
    has_operators: bool = False,  # For a caller who may know better than a restored log.
) -> None:
    """Closes the records' keys to readers and writers from the next epoch. Publish after the last batch."""
    epoch = _next_epoch(db)
    keys = keys_of_records(db, object_name, record_ids)
    chosen = given_salts or _reusable_salts(db, object_name, record_ids, keys)
    again = (erased_records.c.record_id.in_(record_ids), erased_records.c.object == object_name)
    db.execute(erased_records.delete().where(*again))
    request = {"object": object_name, "epoch": epoch}
    rows = [
        request | {"record_id": one, "salt": chosen.get(one) or secrets.token_hex(16)} for one in record_ids
    ]
    db.execute(insert_new(db, erased_records), rows)
    _erase_keys(db, keys, epoch, is_undecided=has_operators or _has_operators(db))


def list_unapproved(db: Connection) -> list[tuple[str, int]]:
    """The policy id and epoch of each erasure that waits for operators."""
    query = select(erased_keys.c.policy_id, erased_keys.c.epoch).where(IS_UNDECIDED).distinct()
    return sorted((policy_id, epoch - _UNDECIDED) for policy_id, epoch in db.execute(query))


def unapproved_records(db: Connection, policy_id: str, epoch: int, shown: int) -> tuple[int, list[str]]:
    """How many records that erasure has, and the first few as "object id"."""
    records = select(erased_keys.c.object, erased_keys.c.record_id).where(_asked(policy_id, epoch)).distinct()
    first = db.execute(records.order_by("object", "record_id").limit(shown))
    names = [" ".join(row) for row in first]
    return db.scalar(select(func.count()).select_from(records.subquery())) or 0, names


def approve_erasure(db: Connection, policy_id: str, epoch: int) -> None:
    """Leaves an undecided erasure to the next rotation. Publish afterwards."""
    _empty_held(db, db.scalars(select(erased_keys.c.key_ref).where(_asked(policy_id, epoch))).all())
    db.execute(erased_keys.update().where(_asked(policy_id, epoch)).values(epoch=_next_epoch(db)))


def cancel_erasure(db: Connection, policy_id: str, epoch: int) -> None:
    """Takes an undecided erasure back. Publish afterwards."""
    named = select(erased_keys.c.object, erased_keys.c.record_id).where(_asked(policy_id, epoch)).distinct()
    records = {(row.object, row.record_id) for row in db.execute(named)}
    db.execute(erased_keys.delete().where(_asked(policy_id, epoch)))
    bound = [row.key_ref for row in select_in_chunks(db, _BOUND, {record_id for _, record_id in records})]
    closed = select_in_chunks(db, select(erased_keys).where(erased_keys.c.key_ref.in_(_WANTED)), bound)
    # A record that has other erased keys falls back on the request that closed the last of them.
    kept = {
        (row.object, row.record_id): {"epoch": row.epoch % _UNDECIDED, "salt": row.salt}
        for row in sorted(closed, key=lambda row: row.epoch % _UNDECIDED)
        if row.salt
    }
    its = (erased_records.c.object == bindparam("of"), erased_records.c.record_id == bindparam("id"))
    db.execute(erased_records.delete().where(*its), [{"of": name, "id": one} for name, one in records])
    if rows := [{"object": key[0], "record_id": key[1], **kept[key]} for key in records & kept.keys()]:
        db.execute(erased_records.insert(), rows)
    # This row names no key. It makes `latest_epoch` grow, so that proxies read their pages again.
    db.execute(erased_keys.delete().where(erased_keys.c.key_ref == ""))
    blank = dict.fromkeys(("key_ref", "page_id", "policy_id", "record_id", "object"), "")
    db.execute(erased_keys.insert().values(**blank, epoch=_next_epoch(db)))


def _asked(policy_id: str, epoch: int) -> ColumnElement[bool]:
    return (erased_keys.c.policy_id == policy_id) & (erased_keys.c.epoch == _UNDECIDED + epoch)


def _has_operators(db: Connection) -> bool:
    is_roster = events.c.policy_id.is_(None) & events.c.entry.contains('"cpod/roster/v1"')
    return db.scalar(select(events.c.position).where(is_roster).limit(1)) is not None


def _next_epoch(db: Connection) -> int:
    return int(db.execute(_EPOCH.with_for_update()).scalar_one()) + 1


def _reusable_salts(
    db: Connection, object_name: str, record_ids: Sequence[str], keys: Sequence[BindingRow]
) -> dict[str, str]:
    """A salt that a rotation may log for earlier keys must not vouch for keys that are still to die."""
    gone = erased_among(db, [key[0] for key in keys])
    written_since = {key[1] for key in keys if key[0] not in gone}
    begun = db.scalar(select(func.max(rotations.c.epoch))) or 0
    taken = select(erased_keys.c.salt).where(erased_keys.c.epoch <= begun, erased_keys.c.key_ref.in_(_WANTED))
    spent = {
        salt for (salt,) in select_in_chunks(db, taken, [key[0] for key in keys if key[1] in written_since])
    }
    return {
        one: salt for one, salt in salts_of_records(db, object_name, record_ids).items() if salt not in spent
    }


def discard_keys(db: Connection, keys: Sequence[BindingRow]) -> None:
    """Leaves keys of refused writes, given with no record id, to the next rotation. It makes none due."""
    _erase_keys(db, keys, _next_epoch(db), is_undecided=False)


def between(policy_id: str, after: int, until: int | None = None) -> ColumnElement[bool]:
    """Selects the policy's keys that were erased in these epochs, but for undecided ones."""
    later = (erased_keys.c.policy_id == policy_id) & (erased_keys.c.epoch > after)
    return later & (~IS_UNDECIDED if until is None else erased_keys.c.epoch <= until)


def count_records_after(db: Connection, policy_id: str, epoch: int) -> int:
    """How many records of the policy were erased after `epoch`, or wait for operators."""
    waiting = between(policy_id, epoch) | ((erased_keys.c.policy_id == policy_id) & IS_UNDECIDED)
    return db.scalar(select(func.count(distinct(erased_keys.c.record_id))).where(waiting, OF_A_RECORD)) or 0


def has_records_after(db: Connection, policy_id: str, epoch: int) -> bool:
    """Whether a record of the policy was erased after `epoch`. Those that wait for operators do not count."""
    query = select(erased_keys.c.key_ref).where(between(policy_id, epoch), OF_A_RECORD)
    return db.scalar(query.limit(1)) is not None


class ErasedRecord(NamedTuple):
    record_id: str
    object: str
    salt: str


def records_between(
    db: Connection, policy_id: str, after: int, until: int, batch_size: int
) -> Iterator[list[ErasedRecord]]:
    """The policy's records that were erased in these epochs, in batches that are the same on every call."""
    records = select(erased_keys.c.record_id, erased_keys.c.object, erased_keys.c.salt)
    query = records.where(between(policy_id, after, until), OF_A_RECORD).distinct()
    for rows in db.execute(query.order_by("record_id", "object", "salt")).partitions(batch_size):
        yield [ErasedRecord(*row) for row in rows]


def erase_late_bound_keys(db: Connection, bound: Sequence[BindingRow]) -> None:
    """Erases the keys, just bound, that their record already had when it was erased.

    A proxy that learns of an erasure starts new pages, so a later write never has a key of an earlier page.
    """
    requests = {
        (row.record_id, row.object): row.epoch
        for row in select_in_chunks(db, _REQUESTS, {row[1] for row in bound})
    }
    if not requests:
        return
    suspects = [row for row in bound if (row[1], row[3]) in requests]
    born = dict(select_in_chunks(db, _BIRTHS, {_page_of(row[0]) for row in suspects}))
    known = erased_among(db, {row[0] for row in suspects})
    late = [
        row
        for row in suspects
        if row[0] not in known and born.get(_page_of(row[0]), -1) < requests[row[1], row[3]]
    ]
    if late:
        _erase_keys(db, late, publish_epoch(db), is_undecided=_has_operators(db))


def _erase_keys(db: Connection, keys: Sequence[BindingRow], epoch: int, *, is_undecided: bool) -> None:
    if not keys:
        return
    names = ("key_ref", "record_id", "policy_id", "object")
    requests = select_in_chunks(db, _REQUESTS, {key[1] for key in keys})
    salt_of = {(row.record_id, row.object): row.salt for row in requests}
    rows = [
        dict(
            zip(names, key, strict=True),
            page_id=_page_of(key[0]),
            epoch=epoch + _UNDECIDED if is_undecided else epoch,
            salt=salt_of.get((key[1], key[3])),
        )
        for key in keys
    ]
    db.execute(insert_new(db, erased_keys), rows)
    retire = bindings.update().where(bindings.c.key_ref == bindparam("erased")).values(is_current=None)
    db.execute(retire, [{"erased": key[0]} for key in keys])
    if not is_undecided:
        _empty_held(db, [key[0] for key in keys])


def _empty_held(db: Connection, key_refs: Collection[str]) -> None:
    emptied = [
        {"erased": reference, "token": tokens.tombstone(token)}
        for reference, token in select_in_chunks(db, _HELD, key_refs)
    ]
    if emptied:
        db.execute(held.update().where(held.c.reference == bindparam("erased")), emptied)


def _page_of(key_ref: str) -> str:
    return page_of(key_ref.encode()).decode()
