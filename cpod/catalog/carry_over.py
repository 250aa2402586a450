"""Queries across two catalogs in a restore: the `live` one, and the `restored` one that is to replace it."""

from collections import defaultdict
from typing import NamedTuple

from sqlalchemy import Column, Connection, bindparam, select

from cpod.catalog import erasures
from cpod.catalog.batches import select_in_chunks
from cpod.catalog.epochs import current_epoch
from cpod.catalog.tables import bindings, deployment, held, index_entries, pages

_BATCH = 5000


class MissingRows(NamedTuple):
    """How many rows of each kind the live catalog has and the restored one lacks."""

    pages: int
    held_tokens: int
    bindings: int
    index_entries: int


def carry_epoch_and_org(live: Connection, restored: Connection) -> None:
    # Erasure compares epochs, so they must never run backwards.
    epoch = max(current_epoch(live), current_epoch(restored))
    org_id = restored.scalar(select(deployment.c.org_id)) or live.scalar(select(deployment.c.org_id))
    restored.execute(deployment.update().values(epoch=epoch, org_id=org_id))


def carry_erasures(live: Connection, restored: Connection) -> int:
    """Repeats the erasures made since the backup, and returns how many records they have."""
    table = erasures.erased_records
    known = {(row.record_id, row.object): row.epoch for row in restored.execute(select(table))}
    later = defaultdict(list)
    for row in live.execute(select(table)):
        if row.epoch > known.get((row.record_id, row.object), -1):
            later[row.object].append(row)
    # With its first epoch and salt, a request is not taken for a new one by the next restore or by a proof.
    as_it_was = table.update().where(table.c.record_id == bindparam("id"), table.c.object == bindparam("of"))
    # The backup may be older than the first operator, and then cannot tell that erasures need approval.
    some_wait = bool(erasures.list_unapproved(live))
    for name, rows in later.items():
        for start in range(0, len(rows), _BATCH):
            salts = {row.record_id: row.salt for row in rows[start : start + _BATCH]}
            erasures.erase_records(restored, name, list(salts), salts, has_operators=some_wait)
        restored.execute(
            as_it_was,
            [{"id": row.record_id, "of": name, "epoch": row.epoch} for row in rows],
        )
    return sum(map(len, later.values()))


def count_missing_rows(live: Connection, restored: Connection) -> MissingRows:
    return MissingRows(
        pages=_count_missing(live, restored, pages.c.id),
        held_tokens=_count_missing(live, restored, held.c.reference),
        bindings=_count_missing(live, restored, bindings.c.key_ref),
        index_entries=_count_missing(live, restored, index_entries.c.label),
    )


def _count_missing(live: Connection, restored: Connection, column: Column[str] | Column[bytes]) -> int:
    values = select(column).distinct()
    among = values.where(column.in_(bindparam("wanted", expanding=True)))
    return sum(
        len(batch) - len(list(select_in_chunks(restored, among, batch)))
        for batch in live.scalars(values.execution_options(yield_per=_BATCH)).partitions()
    )
