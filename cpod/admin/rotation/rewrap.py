"""Copies a policy's pages and index to the next generation in small commits, leaving out erased keys.

Copying anything twice changes nothing, so a rotation that was cut short starts this again from the top.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from typing import Any

from sqlalchemy import Connection, Row, Select, Table, exists, select, tuple_

from cpod.catalog import erasures, search
from cpod.catalog.batches import Paced
from cpod.catalog.claims import now_ms
from cpod.catalog.database import add_rows, insert_new
from cpod.catalog.erasures import erased_keys, page_births
from cpod.catalog.records import StoredPage, find_pages
from cpod.catalog.rotations import Rotation, index_backlog
from cpod.catalog.sealed import holder_lists
from cpod.catalog.tables import claims, index_entries, index_keys, pages
from cpod.crypto.index import IndexKey
from cpod.crypto.kek import InvalidWrap, Kek
from cpod.crypto.pages import KeyPage
from cpod.errors import CpodError

PAGES_PER_COMMIT = 64  # Up to 4 MiB.
ROWS_PER_COMMIT = 2000
_CATCH_UPS = 20
_RECENT_CLAIM_MS = 60_000


def start_index(db: Connection, old: Kek, new: Kek) -> None:
    """Stores the next index key. The old one is made now if need be, since a proxy could make it later."""
    db.execute(insert_new(db, index_keys).values(key_id=old.id, wrapped=IndexKey.generate().wrap(old)))
    db.execute(index_keys.insert().values(key_id=new.id, wrapped=_index_key(db, old).successor().wrap(new)))


def uncopied_pages(rotation: Rotation) -> Select[Any]:
    copy = pages.alias()
    is_copied = exists().where(copy.c.id == pages.c.id, copy.c.key_id == rotation.key_id)
    return select(pages.c.id).where(pages.c.key_id == rotation.old_key_id, ~is_copied)


class Rewrapper:
    def __init__(
        self, catalog: Paced, rotation: Rotation, old: Kek, new: Kek, renew: Callable[[], None]
    ) -> None:
        self._catalog, self._rotation, self._old, self._new, self._renew = catalog, rotation, old, new, renew
        born_since = select(page_births.c.id).where(page_births.c.epoch >= rotation.epoch)
        self._late_pages = uncopied_pages(rotation).where(pages.c.id.in_(born_since))
        self._entries = select(index_entries).where(index_entries.c.key_id == old.id)
        waiting = select(index_backlog.c.label).where(index_backlog.c.key_id == old.id)
        self._late_entries = self._entries.where(index_entries.c.label.in_(waiting))
        self._erased = select(erased_keys.c.key_ref).where(
            erasures.between(rotation.policy_id, 0, rotation.epoch)
        )
        with catalog.read() as db:
            self._old_index, self._new_index = _index_key(db, old), _index_key(db, new)
            labels = db.execute(select(index_entries).where(index_entries.c.key_ref.in_(self._erased)))
            dropped = self._old_index.positions(row.label for row in labels if row.key_id == old.id)
        # Each value's erased entries. Those after them move up, because a gap would show that one was there.
        self._holes: dict[bytes, list[int]] = {}
        for digest, counter in sorted(dropped):
            self._holes.setdefault(digest, []).append(counter)

    def copy(self) -> None:
        """Leaves only what proxies have added in the last moment."""
        self._copy_pages(uncopied_pages(self._rotation))
        # New labels land all over their table. In this order a commit stays in one part of its index.
        order = index_entries.c.key_ref, index_entries.c.label
        query = first = self._entries.order_by(*order)
        while rows := self._next(query):
            relabelled, last = self._relabelled(rows), rows[-1]
            with self._catalog.write() as db:
                add_rows(db, index_entries, relabelled)
            query = first.where(order[0] >= last.key_ref, tuple_(*order) > (last.key_ref, last.label))
        for _ in range(_CATCH_UPS):
            self._copy_pages(self._late_pages)
            rows = self._next(self._late_entries)
            with self._catalog.write() as db:
                self._copy_late_entries(db, rows)
            if len(rows) < ROWS_PER_COMMIT:
                break

    def finish(self, db: Connection) -> None:
        """Call in the transaction that makes the new generation current."""
        _insert(db, pages, self._rewrapped(*self._read_pages(db, db.scalars(self._late_pages).all())))
        while rows := db.execute(self._late_entries.limit(ROWS_PER_COMMIT)).all():
            self._copy_late_entries(db, rows)
        recent = select(claims).where(
            claims.c.key_id == self._old.id,
            claims.c.expires_ms > now_ms() - _RECENT_CLAIM_MS,
            claims.c.key_ref.not_in(self._erased),
        )
        for rows in db.execute(recent).partitions(ROWS_PER_COMMIT):
            labels = self._new_index.labels(self._old_index.positions(row.label for row in rows))
            moved = zip(rows, labels, strict=True)
            _insert(
                db, claims, [row._asdict() | {"label": new, "key_id": self._new.id} for row, new in moved]
            )

    def _next(self, query: Select[Any], limit: int | None = None) -> Sequence[Row[Any]]:
        self._renew()
        with self._catalog.read() as db:
            return db.execute(query.limit(limit or ROWS_PER_COMMIT)).all()

    def _copy_pages(self, wanted: Select[Any]) -> None:
        after = ""
        while listed := self._next(
            wanted.where(pages.c.id > after).order_by(pages.c.id), 100 * PAGES_PER_COMMIT
        ):
            for start in range(0, len(listed), PAGES_PER_COMMIT):
                self._renew()
                with self._catalog.read() as db:
                    found = self._read_pages(db, [row.id for row in listed[start : start + PAGES_PER_COMMIT]])
                rewrapped = self._rewrapped(*found)
                with self._catalog.write() as db:
                    _insert(db, pages, rewrapped)
            after = listed[-1].id

    def _read_pages(
        self, db: Connection, page_ids: Sequence[str]
    ) -> tuple[list[StoredPage], dict[bytes, list[bytes]]]:
        rows = [row for row in find_pages(db, page_ids) if row.key_id == self._old.id]
        return rows, erasures.in_pages(db, page_ids, self._rotation.epoch)

    def _rewrapped(self, rows: list[StoredPage], gone: dict[bytes, list[bytes]]) -> list[dict[str, Any]]:
        copies = []
        for row in rows:
            page_id = row.id.encode()
            try:
                page = KeyPage.unwrap(self._old, page_id, row.wrapped).without(gone.get(page_id, ()))
            except InvalidWrap:
                raise _damaged(f"Key page {row.id}") from None
            wrapped = page.wrap(self._new)
            if KeyPage.unwrap(self._new, page_id, wrapped) != page:
                raise CpodError("A key page did not survive being wrapped. Check this machine's memory.")
            copies.append(row._replace(key_id=self._new.id, wrapped=wrapped)._asdict())
        return copies

    def _copy_late_entries(self, db: Connection, rows: Sequence[Row[Any]]) -> None:
        add_rows(db, index_entries, self._relabelled(rows))
        copied = index_backlog.c.label.in_([row.label for row in rows])
        db.execute(index_backlog.delete().where(index_backlog.c.key_id == self._old.id, copied))

    def _relabelled(self, rows: Sequence[Row[Any]]) -> list[tuple[bytes, str, str, str]]:
        kept: list[Sequence[Any]] = []
        positions = []
        for row, (digest, counter) in zip(
            rows, self._old_index.positions(row[0] for row in rows), strict=True
        ):
            holes = self._holes.get(digest, ())
            before = bisect_left(holes, counter)
            if before == len(holes) or holes[before] != counter:
                kept.append(row)
                positions.append((digest, counter - before))
        key_id = self._new.id
        return sorted(
            (label, key_id, key_ref, token)
            for label, (_, _, key_ref, token) in zip(self._new_index.labels(positions), kept, strict=True)
        )


def prune(catalog: Paced, key_ids: Sequence[str]) -> None:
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


def _insert(db: Connection, table: Table, rows: list[dict[str, Any]]) -> None:
    if rows:
        db.execute(insert_new(db, table), rows)


def _index_key(db: Connection, kek: Kek) -> IndexKey:
    try:
        return IndexKey.unwrap(kek, search.wrapped_key(db, kek.id) or b"")
    except InvalidWrap:
        raise _damaged("The search key") from None


def _damaged(what: str) -> CpodError:
    return CpodError(
        f"{what} is damaged, and a rotation would destroy the key that opens its copy in your backups. "
        "Restore the catalog from a backup, and rotate again."
    )
