"""Queries by which a rotation copies rows from the old generation to the new one, and then removes the old.

Proxies go on writing while it copies. The pages and index entries that they add meanwhile are called *late*.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from sqlalchemy import Connection, Select, exists, select, tuple_

from cpod.catalog import erasures
from cpod.catalog.batches import PacedCatalog
from cpod.catalog.claims import Claim, now_ms
from cpod.catalog.database import add_rows, insert_new
from cpod.catalog.records import StoredPage
from cpod.catalog.rotations import Rotation
from cpod.catalog.tables import (
    claims,
    erased_keys,
    holder_lists,
    index_backlog,
    index_entries,
    index_keys,
    page_births,
    pages,
)

PAGES_PER_COMMIT = 64  # Up to 4 MiB.
ROWS_PER_COMMIT = 2000
_RECENT_CLAIM_MS = 60_000

IndexRow = tuple[bytes, str, str, str]  # Label, KEK id, key reference, token.


def add_index_key(db: Connection, key_id: str, wrapped: bytes) -> None:
    """Stores a generation's index key, unless it has one."""
    db.execute(insert_new(db, index_keys).values(key_id=key_id, wrapped=wrapped))


def uncopied_pages(
    db: Connection, rotation: Rotation, *, after: str = "", limit: int | None = None, only_late: bool = False
) -> Sequence[str]:
    """Returns the ids, in order, of the pages that have no copy under the new generation.

    With `only_late`, it returns just those that proxies have made since the rotation began.
    """
    copy = pages.alias()
    is_copied = exists().where(copy.c.id == pages.c.id, copy.c.key_id == rotation.key_id)
    query = select(pages.c.id).where(pages.c.key_id == rotation.old_key_id, ~is_copied, pages.c.id > after)
    if only_late:
        query = query.where(
            pages.c.id.in_(select(page_births.c.id).where(page_births.c.epoch >= rotation.epoch))
        )
    return db.scalars(query.order_by(pages.c.id).limit(limit)).all()


def add_page_copies(db: Connection, copies: Sequence[StoredPage]) -> None:
    add_rows(db, pages, copies)


def erased_labels(db: Connection, rotation: Rotation) -> list[bytes]:
    """Returns the old generation's index labels of the erased keys that this rotation drops."""
    rows = db.execute(select(index_entries).where(index_entries.c.key_ref.in_(_dropped_keys(rotation))))
    return [row.label for row in rows if row.key_id == rotation.old_key_id]


def next_entries(db: Connection, rotation: Rotation, after: IndexRow | None) -> Sequence[Any]:
    """Returns one commit's worth of the old generation's index entries, as `IndexRow`s."""
    # The copies' labels are scattered over the whole table. In order of key reference, one commit at least
    # touches only one part of the database's index on that column.
    order = index_entries.c.key_ref, index_entries.c.label
    query = _old_entries(rotation).order_by(*order)
    if after:
        label, _, key_ref, _ = after
        query = query.where(order[0] >= key_ref, tuple_(*order) > (key_ref, label))
    return db.execute(query.limit(ROWS_PER_COMMIT)).all()


def next_late_entries(db: Connection, rotation: Rotation) -> Sequence[Any]:
    """Returns one commit's worth of the entries that proxies have added since the rotation began."""
    backlog = select(index_backlog.c.label).where(index_backlog.c.key_id == rotation.old_key_id)
    query = _old_entries(rotation).where(index_entries.c.label.in_(backlog))
    return db.execute(query.limit(ROWS_PER_COMMIT)).all()


def add_entry_copies(db: Connection, copies: Sequence[IndexRow]) -> None:
    add_rows(db, index_entries, copies)


def remove_from_backlog(db: Connection, rotation: Rotation, labels: Sequence[bytes]) -> None:
    """Notes that these late entries have been copied."""
    is_old = index_backlog.c.key_id == rotation.old_key_id
    db.execute(index_backlog.delete().where(is_old, index_backlog.c.label.in_(labels)))


def recent_claims(db: Connection, rotation: Rotation) -> Iterator[list[Claim]]:
    """Yields the old generation's claims that a write may still rely on, in batches."""
    recent = select(claims).where(
        claims.c.key_id == rotation.old_key_id,
        claims.c.expires_ms > now_ms() - _RECENT_CLAIM_MS,
        claims.c.key_ref.not_in(_dropped_keys(rotation)),
    )
    for rows in db.execute(recent).partitions(ROWS_PER_COMMIT):
        yield [Claim(*row) for row in rows]


def add_claim_copies(db: Connection, copies: Sequence[Claim]) -> None:
    add_rows(db, claims, copies)


def prune_generations(catalog: PacedCatalog, key_ids: Sequence[str]) -> None:
    """Removes the rows of generations that are out of use."""
    for table, column, size in (
        (pages, pages.c.id, PAGES_PER_COMMIT),
        (index_entries, index_entries.c.label, ROWS_PER_COMMIT),
        (claims, claims.c.label, ROWS_PER_COMMIT),
        (index_backlog, index_backlog.c.label, ROWS_PER_COMMIT),
        (index_keys, index_keys.c.key_id, ROWS_PER_COMMIT),
        (holder_lists, holder_lists.c.key_id, ROWS_PER_COMMIT),
    ):
        is_old = table.c.key_id.in_(key_ids)
        first = query = select(column).where(is_old).order_by(column).limit(100 * size)
        while True:
            with catalog.read() as db:
                listed = db.scalars(query).all()
            if not listed:
                break
            for start in range(0, len(listed), size):
                with catalog.write() as db:
                    db.execute(table.delete().where(is_old, column.in_(listed[start : start + size])))
            query = first.where(column > listed[-1])


def _old_entries(rotation: Rotation) -> Select[Any]:
    return select(index_entries).where(index_entries.c.key_id == rotation.old_key_id)


def _dropped_keys(rotation: Rotation) -> Select[Any]:
    is_dropped = erasures.erased_between(rotation.policy_id, 0, rotation.epoch)
    return select(erased_keys.c.key_ref).where(is_dropped)
