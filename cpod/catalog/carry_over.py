"""Queries across two catalogs in a restore: the `live` one, and the `restored` one that is to replace it."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from sqlalchemy import Column, ColumnElement, Connection, Row, Table, bindparam, func, select, true

from cpod.catalog import erasures, pinned_org, records
from cpod.catalog.batches import WANTED, select_in_chunks
from cpod.catalog.database import add_rows
from cpod.catalog.epochs import current_epoch
from cpod.catalog.pending_keys import UNSURE
from cpod.catalog.policies import list_policies
from cpod.catalog.tables import (
    bindings,
    copies,
    deployment,
    erased_keys,
    erased_records,
    held,
    index_tokens,
    page_usage,
    pages,
    record_links,
    waiting_entries,
)
from cpod.crypto.pages import PAGE_ID_LENGTH

_BATCH = 5000


class MissingRows(NamedTuple):
    """How many rows of each kind the live catalog has and the restored one lacks."""

    pages: int
    held_tokens: int
    bindings: int
    index_entries: int


def carry_epoch_and_org(live: Connection, restored: Connection) -> None:
    """Gives the restored catalog the later of the two epochs, and the live one's org."""
    # Erasure compares epochs, so they must never run backwards.
    epoch = max(current_epoch(live), current_epoch(restored))
    restored.execute(deployment.update().values(epoch=epoch))
    # A restore must not undo a repin, or the old org's users could decrypt again.
    if (org_id := pinned_org.get_org(live)) and pinned_org.pin_org(restored, org_id) != org_id:
        pinned_org.replace_org(restored, org_id)


def carry_erasures(live: Connection, restored: Connection, backup_epoch: int) -> int:
    """Repeats in the restored catalog the erasures made since the backup. Returns the number of records."""
    later = defaultdict(list)
    for row in _list_later_requests(live, restored, backup_epoch):
        later[row.object].append(row)
    # A request keeps its salt, and its epoch if that is after the backup's, or the next restore or a proof
    # would take it for a new one.
    is_record = (erased_records.c.record_id == bindparam("id"), erased_records.c.object == bindparam("of"))
    restore_epoch = erased_records.update().where(*is_record)
    # The backup may be older than the first operator, and then cannot tell that erasures need approval.
    needs_approval = bool(erasures.list_unapproved(live))
    for name, rows in later.items():
        for start in range(0, len(rows), _BATCH):
            salts = {row.record_id: row.salt for row in rows[start : start + _BATCH]}
            erasures.erase_records(restored, name, list(salts), salts, has_operators=needs_approval)
        epochs = [
            {"id": row.record_id, "of": name, "epoch": max(row.epoch, backup_epoch + 1)} for row in rows
        ]
        restored.execute(restore_epoch, epochs)
    return sum(map(len, later.values()))


def _list_later_requests(live: Connection, restored: Connection, backup_epoch: int) -> Iterator[Row[Any]]:
    """Yields the live catalog's erasure requests that were made since the backup, or that it does not know.

    To repeat any other would erase what was written to its record afterwards. The epochs that two catalogs
    give one request do not tell, because a restored catalog counts on from its backup's epoch, and a merge
    renumbers the requests that it adds. So one that the backup knows may have been made again since the live
    catalog's own restore, and counts unless the backup is evidently younger.
    """
    restores = [row.restored_epoch for row in list_policies(live) if row.restored_epoch is not None]
    since = min(backup_epoch, max(restores, default=backup_epoch))
    epochs = {(row.record_id, row.salt): row.epoch for row in restored.execute(select(erased_records))}
    erased_in_backup = set(restored.scalars(select(erased_keys.c.key_ref)))
    keys_by_request = defaultdict(set)
    for key in live.execute(select(erased_keys).where(erasures.OF_A_RECORD)):
        keys_by_request[key.record_id, key.salt].add(key.key_ref)
    for row in live.execute(select(erased_records)):
        request = row.record_id, row.salt
        keys = keys_by_request[request]
        # A record's next request replaces its last, and then only the erased keys show that one.
        is_known = request in epochs or (bool(keys) and keys <= erased_in_backup)
        may_be_repeated = row.epoch > since and row.epoch != epochs.get(request)
        if not is_known or (may_be_repeated and not _has_later_write(live, restored, row)):
            yield row


def _has_later_write(live: Connection, restored: Connection, request: Row[Any]) -> bool:
    """Whether the backup has a key of the record that the live catalog knows to be newer than the request."""
    keys = {key.key_ref for key in erasures.keys_of_records(live, request.object, [request.record_id])}
    return bool(records.records_of_keys(restored, keys - erasures.erased_among(live, keys)))


def carry_key_knowledge(live: Connection, restored: Connection, backup_epoch: int) -> None:
    """Gives the restored catalog what the live one has learnt about the backup's keys since.

    That is which were erased or discarded, how many were handed out, and which were copied between records.
    """
    erased = erasures.keys_erased_after(live, backup_epoch)
    # A live catalog that is itself an older copy may have discarded a key for lack of its binding.
    bound = records.records_of_keys(restored, {row["key_ref"] for row in erased})
    erasures.add_erased_keys(
        restored,
        [row for row in erased if row["record_id"] != erasures.NO_RECORD or row["key_ref"] not in bound],
    )
    for table in (copies, record_links):
        add_rows(restored, table, [tuple(row) for row in live.execute(select(table))])
    unsettled = restored.scalars(select(page_usage.c.id).where(page_usage.c.is_settled.is_(False))).all()
    for row in select_in_chunks(live, select(page_usage).where(page_usage.c.id.in_(WANTED)), unsettled):
        restored.execute(page_usage.update().where(page_usage.c.id == row.id).values(row._asdict() | UNSURE))


def count_missing_rows(live: Connection, restored: Connection) -> MissingRows:
    erased = {key_ref for db in (live, restored) for key_ref in db.scalars(select(erased_keys.c.key_ref))}
    # A destroyed policy has no value left to lose.
    ended = [policy.id for policy in list_policies(live) if policy.state.is_ended]
    dead_pages = select(pages.c.id).where(pages.c.policy_id.in_(ended))

    def is_alive(table: Table) -> ColumnElement[bool]:
        return func.substr(table.c.key_ref, 1, PAGE_ID_LENGTH).not_in(dead_pages)

    return MissingRows(
        pages=_count_missing(live, restored, pages.c.id, pages.c.policy_id.not_in(ended)),
        held_tokens=_count_missing(live, restored, held.c.reference),
        bindings=_count_missing(live, restored, bindings.c.key_ref, is_alive(bindings)),
        index_entries=len(_indexed_tokens(live, erased, is_alive) - _indexed_tokens(restored, erased)),
    )


def _count_missing(
    live: Connection, restored: Connection, column: Column[str], *counted: ColumnElement[bool]
) -> int:
    values = select(column).distinct().where(*counted)
    present = select(column).distinct().where(column.in_(WANTED))
    return sum(
        len(batch) - len(list(select_in_chunks(restored, present, batch)))
        for batch in live.scalars(values.execution_options(yield_per=_BATCH)).partitions()
    )


def _indexed_tokens(
    db: Connection, erased: set[str], counts: Callable[[Table], ColumnElement[bool]] = lambda _: true()
) -> set[int]:
    """A hash of each token that searches can find, which takes less memory than the token."""
    return {
        hash(token)
        for table in (index_tokens, waiting_entries)
        for token, key_ref in db.execute(
            select(table.c.token, table.c.key_ref).where(counts(table)).execution_options(yield_per=_BATCH)
        )
        if key_ref not in erased
    }
