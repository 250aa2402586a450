"""Copies a policy's key pages and blind index to the next generation, leaving out erased data keys.

It works in small commits while proxies go on writing. Copying anything twice changes nothing, so a rotation
that was cut short starts the copy again from the top.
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

_CATCH_UPS = 20  # The most rounds in which `copy` goes back for what proxies have added meanwhile.

T = TypeVar("T")


def start_index(db: Connection, old: Kek, new: Kek) -> None:
    """Stores the new generation's index key, which is derived from the old one's.

    If the old generation has no index key yet, it gets one here. Otherwise a proxy could make one later, and
    the new key would not follow from it.
    """
    rotation_rows.add_index_key(db, old.id, IndexKey.generate().wrap(old))
    rotation_rows.add_index_key(db, new.id, _load_index_key(db, old).successor().wrap(new))


class Rewrapper:
    """One rotation's copy from the `old` KEK to the `new` one.

    `copy` does the bulk of it, and `finish` does the rest in the switch's transaction. Rows are called late
    if a proxy added them after the rotation began. `renew` is called between batches, to keep the leases on
    both keys.
    """

    def __init__(
        self, catalog: PacedCatalog, rotation: Rotation, old: Kek, new: Kek, renew: Callable[[], None]
    ) -> None:
        self._catalog, self._rotation, self._old, self._new, self._renew = catalog, rotation, old, new, renew
        with catalog.read() as db:
            self._old_index, self._new_index = _load_index_key(db, old), _load_index_key(db, new)
            erased_positions = self._old_index.positions(rotation_rows.erased_labels(db, rotation))
        # An index entry's position is a digest of its value and a counter. These are the counters of the
        # erased entries, by digest. Later entries move up, because a gap would show that one had been there.
        self._erased_counters: dict[bytes, list[int]] = {}
        for digest, counter in sorted(erased_positions):
            self._erased_counters.setdefault(digest, []).append(counter)

    def copy(self) -> None:
        """Copies everything except what proxies add in the last moment."""
        self._copy_pages(only_late=False)
        last = None
        while rows := self._renew_and_read(partial(rotation_rows.next_entries, after=last)):
            relabelled, last = self._relabelled(rows), rows[-1]
            with self._catalog.write() as db:
                rotation_rows.add_entry_copies(db, relabelled)
        for _ in range(_CATCH_UPS):
            self._copy_pages(only_late=True)
            rows = self._renew_and_read(rotation_rows.next_late_entries)
            with self._catalog.write() as db:
                self._copy_late_entries(db, rows)
            if len(rows) < rotation_rows.ROWS_PER_COMMIT:
                break

    def finish(self, db: Connection) -> None:
        """Copies the last pages and entries, and recent claims. Call it in the switch's transaction."""
        late_pages = rotation_rows.uncopied_pages(db, self._rotation, only_late=True)
        rotation_rows.add_page_copies(db, self._rewrapped(*self._read_pages(db, late_pages)))
        while rows := rotation_rows.next_late_entries(db, self._rotation):
            self._copy_late_entries(db, rows)
        for claims in rotation_rows.recent_claims(db, self._rotation):
            labels = self._new_index.labels(self._old_index.positions(claim.label for claim in claims))
            moved = zip(claims, labels, strict=True)
            copies = [claim._replace(label=label, key_id=self._new.id) for claim, label in moved]
            rotation_rows.add_claim_copies(db, copies)

    def _renew_and_read(self, query: Callable[[Connection, Rotation], T]) -> T:
        self._renew()
        with self._catalog.read() as db:
            return query(db, self._rotation)

    def _copy_pages(self, *, only_late: bool) -> None:
        after = ""
        next_ids = partial(rotation_rows.uncopied_pages, limit=100 * PAGES_PER_COMMIT, only_late=only_late)
        while page_ids := self._renew_and_read(partial(next_ids, after=after)):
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

    def _rewrapped(
        self, rows: list[StoredPage], erased_by_page: dict[bytes, list[bytes]]
    ) -> list[StoredPage]:
        """The pages under the new KEK, without their erased data keys. Each is unwrapped again as a check."""
        copies = []
        for row in rows:
            page_id = row.id.encode()
            try:
                page = KeyPage.unwrap(self._old, page_id, row.wrapped).without(
                    erased_by_page.get(page_id, ())
                )
            except InvalidWrap:
                raise _damaged_error(f"Key page {row.id}") from None
            wrapped = page.wrap(self._new)
            if KeyPage.unwrap(self._new, page_id, wrapped) != page:
                raise CpodError("A key page did not survive being wrapped. Check this machine's memory.")
            copies.append(row._replace(key_id=self._new.id, wrapped=wrapped))
        return copies

    def _copy_late_entries(self, db: Connection, rows: Sequence[IndexRow]) -> None:
        rotation_rows.add_entry_copies(db, self._relabelled(rows))
        rotation_rows.remove_from_backlog(db, self._rotation, [row[0] for row in rows])

    def _relabelled(self, rows: Sequence[IndexRow]) -> list[IndexRow]:
        """The index entries with their labels under the new index key, without the erased ones."""
        kept: list[IndexRow] = []
        positions = []
        for row, (digest, counter) in zip(
            rows, self._old_index.positions(row[0] for row in rows), strict=True
        ):
            erased = self._erased_counters.get(digest, ())
            erased_before = bisect_left(erased, counter)
            if erased_before == len(erased) or erased[erased_before] != counter:
                kept.append(row)
                positions.append((digest, counter - erased_before))
        key_id = self._new.id
        return sorted(
            (label, key_id, key_ref, token)
            for label, (_, _, key_ref, token) in zip(self._new_index.labels(positions), kept, strict=True)
        )


def _load_index_key(db: Connection, kek: Kek) -> IndexKey:
    try:
        return IndexKey.unwrap(kek, search.wrapped_index_key(db, kek.id) or b"")
    except InvalidWrap:
        raise _damaged_error("The search key") from None


def _damaged_error(what: str) -> CpodError:
    return CpodError(
        f"{what} is damaged, and a rotation would destroy the key that decrypts its copy in your backups. "
        "Restore the catalog from a backup, and rotate again."
    )
