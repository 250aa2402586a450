"""Copies a policy's pages and index to the next generation in small commits, leaving out erased keys.

Copying anything twice changes nothing, so a rotation that was cut short starts this again from the top.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from sqlalchemy import Connection

from cpod.catalog import erasures, rotation_rows, search
from cpod.catalog.batches import PacedCatalog
from cpod.catalog.records import StoredPage, find_pages
from cpod.catalog.rotation_rows import PAGES_PER_COMMIT, IndexRow
from cpod.catalog.rotations import Rotation
from cpod.crypto.index import IndexKey
from cpod.crypto.kek import InvalidWrap, Kek
from cpod.crypto.pages import KeyPage
from cpod.errors import CpodError

_CATCH_UPS = 20

T = TypeVar("T")


def start_index(db: Connection, old: Kek, new: Kek) -> None:
    """Stores the next index key. The old one is made now if need be, since a proxy could make it later."""
    rotation_rows.add_index_key(db, old.id, IndexKey.generate().wrap(old))
    rotation_rows.add_index_key(db, new.id, _index_key(db, old).successor().wrap(new))


class Rewrapper:
    def __init__(
        self, catalog: PacedCatalog, rotation: Rotation, old: Kek, new: Kek, renew: Callable[[], None]
    ) -> None:
        self._catalog, self._rotation, self._old, self._new, self._renew = catalog, rotation, old, new, renew
        with catalog.read() as db:
            self._old_index, self._new_index = _index_key(db, old), _index_key(db, new)
            dropped = self._old_index.positions(rotation_rows.erased_labels(db, rotation))
        # Each value's erased entries. Those after them move up, because a gap would show that one was there.
        self._holes: dict[bytes, list[int]] = {}
        for digest, counter in sorted(dropped):
            self._holes.setdefault(digest, []).append(counter)

    def copy(self) -> None:
        """Leaves only what proxies have added in the last moment."""
        self._copy_pages(only_late=False)
        last = None
        while rows := self._read(partial(rotation_rows.next_entries, after=last)):
            relabelled, last = self._relabelled(rows), rows[-1]
            with self._catalog.write() as db:
                rotation_rows.add_entry_copies(db, relabelled)
        for _ in range(_CATCH_UPS):
            self._copy_pages(only_late=True)
            rows = self._read(rotation_rows.next_late_entries)
            with self._catalog.write() as db:
                self._copy_late_entries(db, rows)
            if len(rows) < rotation_rows.ROWS_PER_COMMIT:
                break

    def finish(self, db: Connection) -> None:
        """Call in the transaction that makes the new generation current."""
        late_pages = rotation_rows.uncopied_pages(db, self._rotation, only_late=True)
        rotation_rows.add_page_copies(db, self._rewrapped(*self._read_pages(db, late_pages)))
        while rows := rotation_rows.next_late_entries(db, self._rotation):
            self._copy_late_entries(db, rows)
        for claims in rotation_rows.recent_claims(db, self._rotation):
            labels = self._new_index.labels(self._old_index.positions(claim.label for claim in claims))
            moved = zip(claims, labels, strict=True)
            copies = [claim._replace(label=label, key_id=self._new.id) for claim, label in moved]
            rotation_rows.add_claim_copies(db, copies)

    def _read(self, query: Callable[[Connection, Rotation], T]) -> T:
        self._renew()
        with self._catalog.read() as db:
            return query(db, self._rotation)

    def _copy_pages(self, *, only_late: bool) -> None:
        after = ""
        next_ids = partial(rotation_rows.uncopied_pages, limit=100 * PAGES_PER_COMMIT, only_late=only_late)
        while page_ids := self._read(partial(next_ids, after=after)):
            for start in range(0, len(page_ids), PAGES_PER_COMMIT):
                self._renew()
                with self._catalog.read() as db:
                    found = self._read_pages(db, page_ids[start : start + PAGES_PER_COMMIT])
                rewrapped = self._rewrapped(*found)
                with self._catalog.write() as db:
                    rotation_rows.add_page_copies(db, rewrapped)
            after = page_ids[-1]

    def _read_pages(
        self, db: Connection, page_ids: Sequence[str]
    ) -> tuple[list[StoredPage], dict[bytes, list[bytes]]]:
        rows = [row for row in find_pages(db, page_ids) if row.key_id == self._old.id]
        return rows, erasures.erased_by_page(db, page_ids, self._rotation.epoch)

    def _rewrapped(self, rows: list[StoredPage], gone: dict[bytes, list[bytes]]) -> list[StoredPage]:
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
            copies.append(row._replace(key_id=self._new.id, wrapped=wrapped))
        return copies

    def _copy_late_entries(self, db: Connection, rows: Sequence[IndexRow]) -> None:
        rotation_rows.add_entry_copies(db, self._relabelled(rows))
        rotation_rows.remove_from_backlog(db, self._rotation, [row[0] for row in rows])

    def _relabelled(self, rows: Sequence[IndexRow]) -> list[IndexRow]:
        kept: list[IndexRow] = []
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


def _index_key(db: Connection, kek: Kek) -> IndexKey:
    try:
        return IndexKey.unwrap(kek, search.wrapped_index_key(db, kek.id) or b"")
    except InvalidWrap:
        raise _damaged("The search key") from None


def _damaged(what: str) -> CpodError:
    return CpodError(
        f"{what} is damaged, and a rotation would destroy the key that opens its copy in your backups. "
        "Restore the catalog from a backup, and rotate again."
    )
