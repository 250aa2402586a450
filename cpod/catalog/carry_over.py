"""Queries across two catalogs in a restore: the `live` one, and the `restored` one that is to replace it."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from sqlalchemy import Column, ColumnElement, Connection, Table, bindparam, func, select, true

from cpod.catalog import erasures, pinned_org
from cpod.catalog.batches import WANTED, select_in_chunks
from cpod.catalog.database import add_rows
from cpod.catalog.epochs import NO_EPOCH, current_epoch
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


def carry_erasures(live: Connection, restored: Connection) -> int:
    """Repeats in the restored catalog the erasures made since the backup. Returns the number of records."""
    known = {(row.record_id, row.object): row.epoch for row in restored.execute(select(erased_records))}
    later = defaultdict(list)
    for row in live.execute(select(erased_records)):
        if row.epoch > known.get((row.record_id, row.object), NO_EPOCH):
            later[row.object].append(row)
    # A request keeps its original epoch and salt, or the next restore or a proof would take it for a new one.
    is_record = (erased_records.c.record_id == bindparam("id"), erased_records.c.object == bindparam("of"))
    restore_epoch = erased_records.update().where(*is_record)
    # The backup may be older than the first operator, and then cannot tell that erasures need approval.
    needs_approval = bool(erasures.list_unapproved(live))
    for name, rows in later.items():
        for start in range(0, len(rows), _BATCH):
            salts = {row.record_id: row.salt for row in rows[start : start + _BATCH]}
            erasures.erase_records(restored, name, list(salts), salts, has_operators=needs_approval)
        restored.execute(
            restore_epoch, [{"id": row.record_id, "of": name, "epoch": row.epoch} for row in rows]
        )
    return sum(map(len, later.values()))


def carry_key_knowledge(live: Connection, restored: Connection, backup_epoch: int) -> None:
    """Gives the restored catalog what the live one has learnt about the backup's keys since.

    That is which were erased or discarded, how many were handed out, and which were copied between records.
    """
    erased = erasures.keys_erased_after(live, backup_epoch)
    erasures.add_erased_keys(restored, erased)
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
