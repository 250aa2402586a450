"""Files a policy's search index under the next generation's label key, without the erased keys' entries.

It works in small commits while proxies go on writing. Labels are called late if a proxy added them after the
rotation began. Copying a label twice changes nothing.
"""

from collections.abc import Callable, Sequence
from itertools import chain, islice
from operator import itemgetter
from typing import Any

from sqlalchemy import Connection

from cpod.admin.rotation.pages import damaged_error
from cpod.catalog import rotation_rows, search
from cpod.catalog.batches import PacedCatalog
from cpod.catalog.rotation_rows import LABELS_PER_COMMIT, LATE_LABELS_PER_COMMIT, LabelRow
from cpod.catalog.rotations import Rotation
from cpod.crypto.index import IndexKey, Renumbering
from cpod.crypto.kek import InvalidWrap, Kek

_CATCH_UPS = 20  # The most rounds in which `copy` goes back for what proxies have added meanwhile.
# New labels fall all over the table, and storing them in order is many times faster. This many are sorted at
# a time, which takes about 250 MB.
_LABELS_PER_SORT = 2**20


def start_index(db: Connection, old: Kek, new: Kek) -> None:
    """Stores the new generation's index key, which is derived from the old one's.

    If the old generation has no index key yet, it gets one here. Otherwise a proxy could make one later, and
    the new key would not follow from it.
    """
    rotation_rows.add_index_key(db, old.id, IndexKey.generate().wrap(old))
    rotation_rows.add_index_key(db, new.id, _load_index_key(db, old).successor().wrap(new))


class Relabeller:
    """One rotation's copy of the index's labels from the `old` KEK's label key to the `new` one's.

    `copy` does the bulk of it, and `finish` does the rest in the switch's transaction. `renew` is called
    between batches, to keep the leases on both keys.
    """

    def __init__(
        self, catalog: PacedCatalog, rotation: Rotation, old: Kek, new: Kek, renew: Callable[[], None]
    ) -> None:
        self._catalog, self._rotation, self._renew = catalog, rotation, renew
        with catalog.read() as db:
            self._old, self._new = _load_index_key(db, old), _load_index_key(db, new)
            self._renumbering = Renumbering(self._old.positions(rotation_rows.erased_labels(db, rotation)))

    def copy(self) -> None:
        """Copies every label except those that proxies add in the last moment."""
        last, is_done = b"", False
        while not is_done:
            by_first_byte: list[list[LabelRow]] = [[] for _ in range(256)]
            for _ in range(0, _LABELS_PER_SORT, LABELS_PER_COMMIT):
                self._renew()
                with self._catalog.read() as db:
                    rows = rotation_rows.next_labels(db, self._rotation, last)
                for copy in self._relabelled(rows):
                    by_first_byte[copy[1][0]].append(copy)
                if is_done := len(rows) < LABELS_PER_COMMIT:
                    break
                last = rows[-1][0]
            # Each group is sorted only when it is needed, which puts the pauses between commits to use.
            in_order = chain.from_iterable(sorted(group, key=itemgetter(1)) for group in by_first_byte)
            while batch := list(islice(in_order, LABELS_PER_COMMIT)):
                self._renew()
                with self._catalog.write() as db:
                    rotation_rows.add_labels(db, batch)
        for _ in range(_CATCH_UPS):
            self._renew()
            with self._catalog.write() as db:
                if self._copy_late_labels(db) < LATE_LABELS_PER_COMMIT:
                    break

    def finish(self, db: Connection) -> None:
        """Copies the last labels, and recent claims. Call it in the switch's transaction."""
        while self._copy_late_labels(db):
            pass
        for claims in rotation_rows.recent_claims(db, self._rotation):
            labels = self._new.labels(self._old.positions(claim.label for claim in claims))
            moved = zip(claims, labels, strict=True)
            copies = [claim._replace(label=label, key_id=self._rotation.key_id) for claim, label in moved]
            rotation_rows.add_claim_copies(db, copies)

    def _copy_late_labels(self, db: Connection) -> int:
        rows = rotation_rows.next_late_labels(db, self._rotation)
        rotation_rows.add_labels(db, sorted(self._relabelled(rows)))
        rotation_rows.remove_from_backlog(db, self._rotation, [row[0] for row in rows])
        return len(rows)

    def _relabelled(self, rows: Sequence[Any]) -> list[LabelRow]:
        tag = search.key_tag(self._rotation.key_id)
        labels = self._old.relabel(list(map(itemgetter(0), rows)), self._new, self._renumbering)
        return [(tag, label, row[1], row[2]) for label, row in zip(labels, rows, strict=True) if label]


def _load_index_key(db: Connection, kek: Kek) -> IndexKey:
    try:
        return IndexKey.unwrap(kek, search.wrapped_index_key(db, kek.id) or b"")
    except InvalidWrap:
        raise damaged_error("The search key") from None
