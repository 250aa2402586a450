"""Hands a policy's key pages over to the next generation, without the erased data keys.

Tree pages stay as they are: their trees go into the new keyring. Flat pages have to be copied.
"""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor

from sqlalchemy import Connection

from cpod.catalog import erasures, keyrings, rotation_rows
from cpod.catalog.batches import PacedCatalog
from cpod.catalog.records import StoredPage, find_pages
from cpod.catalog.rotation_rows import PAGES_PER_COMMIT
from cpod.catalog.rotations import Rotation
from cpod.crypto.kek import InvalidWrap, Kek
from cpod.crypto.keyring import Keyring
from cpod.crypto.pages import KeyPage, unwrap_tree
from cpod.crypto.tree import KeyTree
from cpod.errors import CpodError


class KeyringBuilder:
    """Makes the next keyring from the `old` KEK's keyring and the seeds that it has wrapped.

    Each seed takes an RSA operation, so `background` unwraps them while the rotation copies the index.
    `renew` is called between slow steps, to keep the leases.
    """

    def __init__(
        self, catalog: PacedCatalog, old: Kek, renew: Callable[[], None], background: Executor
    ) -> None:
        self._catalog, self._old, self._renew = catalog, old, renew
        with catalog.read() as db:
            self._keyring = keyrings.unwrap_keyring(db, old) or Keyring()
            seeds = rotation_rows.wrapped_seeds(db, old.id)
        self._trees = background.map(self._unwrap_tree, seeds.items())
        self._dropped: dict[str, list[bytes]] = {}

    def puncture(self, rotation: Rotation) -> None:
        """Waits for the seeds, and cuts out the erased keys that the rotation includes."""
        self._add_trees(self._trees)
        with self._catalog.read() as db:
            self._dropped = rotation_rows.dropped_keys_by_page(db, rotation)
        for page_id, key_refs in self._dropped.items():
            self._renew()
            self._keyring.puncture(page_id, key_refs)

    def finish(
        self, db: Connection, rotation: Rotation, new: Kek, sequence: int, *, drop_missing: bool
    ) -> None:
        """Adds the latest seeds and stores the keyring. Call it last in the switch's transaction."""
        late = rotation_rows.wrapped_seeds(db, self._old.id, except_for=self._keyring.page_ids())
        self._add_trees(map(self._unwrap_tree, late.items()))
        for page_id in late:
            self._keyring.puncture(page_id, self._dropped.get(page_id, ()))
        survey = keyrings.survey_pages(db, rotation.policy_id, new.id, self._keyring)
        if survey.lost:
            raise keyrings.KeyringDamaged
        if drop_missing:
            self._keyring.drop(survey.missing)
        content = self._keyring.wrap(new)
        if Keyring.unwrap(new, content) != self._keyring:
            raise _memory_error()
        keyrings.put_keyring(db, new.id, sequence, content, 0 if drop_missing else len(survey.missing))

    def _unwrap_tree(self, seed: tuple[str, bytes]) -> tuple[str, KeyTree]:
        page_id, wrapped = seed
        try:
            return page_id, unwrap_tree(self._old, page_id.encode(), wrapped)
        except InvalidWrap:
            raise damaged_error(f"Key page {page_id}") from None

    def _add_trees(self, trees: Iterable[tuple[str, KeyTree]]) -> None:
        for page_id, tree in trees:
            self._renew()
            self._keyring.add(page_id, self._old.id, tree)


class FlatPageCopier:
    """Copies the `old` KEK's flat pages to the `new` one, as tree pages unless they are to `stay_flat`."""

    def __init__(self, rotation: Rotation, old: Kek, new: Kek, *, stay_flat: bool) -> None:
        self._rotation, self._old, self._new, self._stay_flat = rotation, old, new, stay_flat

    def copy(self, catalog: PacedCatalog, renew: Callable[[], None]) -> None:
        """Copies in small commits all pages, and then those that proxies have added meanwhile."""
        for only_late in (False, True):
            after = ""
            while True:
                renew()
                with catalog.read() as db:
                    page_ids = rotation_rows.uncopied_flat_pages(
                        db, self._rotation, after=after, limit=100 * PAGES_PER_COMMIT, only_late=only_late
                    )
                if not page_ids:
                    break
                for start in range(0, len(page_ids), PAGES_PER_COMMIT):
                    renew()
                    with catalog.read() as db:
                        copies = self._copies(db, page_ids[start : start + PAGES_PER_COMMIT])
                    with catalog.write() as db:
                        rotation_rows.add_page_copies(db, copies)
                after = page_ids[-1]

    def finish(self, db: Connection) -> None:
        """Copies the last pages. Call it in the switch's transaction."""
        page_ids = rotation_rows.uncopied_flat_pages(db, self._rotation, only_late=True)
        rotation_rows.add_page_copies(db, self._copies(db, page_ids))

    def _copies(self, db: Connection, page_ids: Sequence[str]) -> list[StoredPage]:
        """The pages under the new KEK, without their erased data keys. Each is opened again as a check."""
        erased, copies = erasures.erased_by_page(db, page_ids, self._rotation.epoch), []
        for row in (row for row in find_pages(db, page_ids) if row.key_id == self._old.id):
            try:
                page = KeyPage.unwrap(self._old, row.id.encode(), row.wrapped)
            except InvalidWrap:
                raise damaged_error(f"Key page {row.id}") from None
            page = page.without(erased.get(page.id, ()))
            copies.append(StoredPage.wrap(page, self._new, row.policy_id, is_flat=self._stay_flat))
            reopened = copies[-1].open(self._new, Keyring())
            if any(reopened.key(key_ref) != page.key(key_ref) for key_ref in page.key_refs()):
                raise _memory_error()
        return copies


def damaged_error(what: str) -> CpodError:
    return CpodError(
        f"{what} is damaged, and a rotation would destroy the key that decrypts its copy in your backups. "
        "Restore the catalog from a backup, and rotate again."
    )


def _memory_error() -> CpodError:
    return CpodError("A key did not survive being wrapped. Check this machine's memory.")
