"""Queries by which a rotation reads the old generation's rows, adds the new one's, and removes the old.

Proxies go on writing meanwhile. The pages and index entries that they add are called *late*.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from sqlalchemy import ColumnElement, Connection, Select, exists, literal, select

from cpod.catalog import erasures
from cpod.catalog.batches import PacedCatalog
from cpod.catalog.claims import Claim, now_ms
from cpod.catalog.database import add_rows, fetch_tuples, insert_new
from cpod.catalog.records import StoredPage
from cpod.catalog.rotations import Rotation
from cpod.catalog.search import has_tag, key_tag
from cpod.catalog.tables import (
    claims,
    erased_keys,
    holder_lists,
    index_backlog,
    index_keys,
    index_labels,
    index_tokens,
    keyrings,
    page_births,
    pages,
)

PAGES_PER_COMMIT = 64  # Up to 5 MiB.
LABELS_PER_COMMIT = 20_000  # They lie side by side, so this is about 1 MiB.
LATE_LABELS_PER_COMMIT = 2000  # These are scattered.
_RECENT_CLAIM_MS = 60_000

LabelRow = tuple[str, bytes, str, int]  # A row of `index_labels`.

# The tables whose rows are of use only while their generation is the current one, other than `index_labels`.
_TABLES_BY_GENERATION = claims, index_backlog, index_keys, holder_lists, keyrings

# --- Key pages


def wrapped_seeds(db: Connection, key_id: str, except_for: Collection[str] = ()) -> dict[str, bytes]:
    """Returns the seeds that a generation has wrapped, by page id."""
    query = select(pages.c.id, pages.c.wrapped).where(pages.c.key_id == key_id, pages.c.slots.is_not(None))
    return {page_id: wrapped for page_id, wrapped in db.execute(query) if page_id not in except_for}


def uncopied_flat_pages(
    db: Connection, rotation: Rotation, *, after: str = "", limit: int | None = None, only_late: bool = False
) -> Sequence[str]:
    """Returns the ids, in order, of the flat pages that have no copy under the new generation."""
    copy = pages.alias()
    is_copied = exists().where(copy.c.id == pages.c.id, copy.c.key_id == rotation.key_id)
    is_flat = pages.c.key_id == rotation.old_key_id, pages.c.slots.is_(None)
    query = select(pages.c.id).where(*is_flat, ~is_copied, pages.c.id > after)
    if only_late:
        query = query.where(
            pages.c.id.in_(select(page_births.c.id).where(page_births.c.epoch >= rotation.epoch))
        )
    return db.scalars(query.order_by(pages.c.id).limit(limit)).all()


def add_page_copies(db: Connection, copies: Sequence[StoredPage]) -> None:
    add_rows(db, pages, copies)


def dropped_keys_by_page(db: Connection, rotation: Rotation) -> dict[str, list[bytes]]:
    """Returns the erased keys that the rotation includes, those of earlier rotations too, by page id."""
    found: dict[str, list[bytes]] = {}
    for key_ref, page_id in db.execute(_dropped_keys(rotation).add_columns(erased_keys.c.page_id)):
        found.setdefault(page_id, []).append(key_ref.encode())
    return found


# --- The search index


def add_index_key(db: Connection, key_id: str, wrapped: bytes) -> None:
    """Stores a generation's index key, unless it has one."""
    db.execute(insert_new(db, index_keys).values(key_id=key_id, wrapped=wrapped))


def erased_labels(db: Connection, rotation: Rotation) -> Sequence[bytes]:
    """Returns the old generation's labels of the erased keys that this rotation drops."""
    is_dropped = index_labels.c.key_ref.in_(_dropped_keys(rotation))
    return db.scalars(select(index_labels.c.label).where(_is_under(rotation.old_key_id), is_dropped)).all()


def next_labels(db: Connection, rotation: Rotation, after: bytes) -> Sequence[Any]:
    """Returns the old generation's next labels in order, each with its key reference and token number."""
    query = _old_labels(rotation).where(index_labels.c.label > after).order_by(index_labels.c.label)
    return fetch_tuples(db.execute(query.limit(LABELS_PER_COMMIT)))


def next_late_labels(db: Connection, rotation: Rotation) -> Sequence[Any]:
    """Like `next_labels`, for those that proxies have added since the rotation began."""
    backlog = select(index_backlog.c.label).where(index_backlog.c.key_id == rotation.old_key_id)
    query = _old_labels(rotation).where(index_labels.c.label.in_(backlog))
    return db.execute(query.limit(LATE_LABELS_PER_COMMIT)).all()


def add_labels(db: Connection, rows: Sequence[LabelRow]) -> None:
    add_rows(db, index_labels, rows)


def remove_from_backlog(db: Connection, rotation: Rotation, labels: Sequence[bytes]) -> None:
    """Notes that these late labels have been copied."""
    is_old = index_backlog.c.key_id == rotation.old_key_id
    db.execute(index_backlog.delete().where(is_old, index_backlog.c.label.in_(labels)))


def recent_claims(db: Connection, rotation: Rotation) -> Iterator[list[Claim]]:
    """Yields the old generation's claims that a write may still rely on, in batches."""
    recent = select(claims).where(
        claims.c.key_id == rotation.old_key_id,
        claims.c.expires_ms > now_ms() - _RECENT_CLAIM_MS,
        claims.c.key_ref.not_in(_dropped_keys(rotation)),
    )
    for rows in db.execute(recent).partitions(LATE_LABELS_PER_COMMIT):
        yield [Claim(*row) for row in rows]


def add_claim_copies(db: Connection, copies: Sequence[Claim]) -> None:
    add_rows(db, claims, copies)


# --- Removing what is out of use


def prune_generations(catalog: PacedCatalog, rotation: Rotation, key_ids: Collection[str]) -> None:
    """Removes, in small commits, the rows of these generations and the index tokens of the erased keys."""
    tags = set(map(key_tag, key_ids))
    with catalog.read() as db:
        tags = {tag for tag in tags if db.scalar(select(exists().where(index_labels.c.key_tag == tag)))}
        is_dropped = index_tokens.c.key_ref.in_(_dropped_keys(rotation))
        dropped = db.scalars(select(index_tokens.c.key_ref).where(is_dropped).distinct()).all()
    for tag in tags:
        while True:
            with catalog.write() as db:
                if not _remove_first_labels(db, tag):
                    break
    for start in range(0, len(dropped), LATE_LABELS_PER_COMMIT):
        with catalog.write() as db:
            batch = dropped[start : start + LATE_LABELS_PER_COMMIT]
            db.execute(index_tokens.delete().where(index_tokens.c.key_ref.in_(batch)))
    with catalog.write() as db:
        remove_generation_rows(db, key_ids)


def remove_generation_rows(db: Connection, key_ids: Collection[str]) -> None:
    """Removes all that belongs to these generations, except their manifests and key pages."""
    listed = list(key_ids)
    for start in range(0, len(listed), LATE_LABELS_PER_COMMIT):
        batch = listed[start : start + LATE_LABELS_PER_COMMIT]
        db.execute(index_labels.delete().where(index_labels.c.key_tag.in_(list(map(key_tag, batch)))))
        for table in _TABLES_BY_GENERATION:
            db.execute(table.delete().where(table.c.key_id.in_(batch)))


def _remove_first_labels(db: Connection, tag: str) -> bool:
    """Removes one commit's worth of a generation's labels. False if no more than that are left."""
    labels = select(index_labels.c.label).where(has_tag(literal(tag))).order_by(index_labels.c.label)
    end = db.scalar(labels.offset(LABELS_PER_COMMIT).limit(1))
    if end is not None:
        db.execute(index_labels.delete().where(index_labels.c.key_tag == tag, index_labels.c.label < end))
    return end is not None


def _is_under(key_id: str) -> ColumnElement[bool]:
    return has_tag(literal(key_tag(key_id)))


def _old_labels(rotation: Rotation) -> Select[Any]:
    columns = index_labels.c.label, index_labels.c.key_ref, index_labels.c.number
    return select(*columns).where(_is_under(rotation.old_key_id))


def _dropped_keys(rotation: Rotation) -> Select[Any]:
    is_dropped = erasures.erased_between(rotation.policy_id, 0, rotation.epoch)
    return select(erased_keys.c.key_ref).where(is_dropped)
