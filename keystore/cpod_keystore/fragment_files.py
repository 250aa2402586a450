"""The files that a store keeps for each key, and the steps of destruction. Callers hold the store's lock.

KEY.manifest   stays for good
KEY.fragment   the only secret, encrypted by the medium
KEY.holders    who had a lease when the key was condemned, and whether each has released it
KEY.order      once it exists, the key is never handed out, leased or accepted again
KEY.wiping     the fragment, renamed after it was found intact and before anything is destroyed
KEY.receipt    the tombstone
"""

import json
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Literal

from cpod_keystore import disk
from cpod_keystore.medium import Medium
from cpod_keystore.protocol.formats import (
    DestructionSchedule,
    Manifest,
    Order,
    Placement,
    Receipt,
    commitment_to,
)
from cpod_keystore.protocol.statements import Document, Json, Label, MalformedDocument
from cpod_keystore.protocol.store import FragmentState, StoreError

MAX_FRAGMENT_BYTES = 64 * 1024

_KEY_ID = re.compile(r"[0-9a-f]{64}")


class _Holders(Document):
    type: Literal["cpod/last-holders/v1"] = "cpod/last-holders/v1"
    released: dict[Label, bool]


def _edition(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_ino, status.st_size, status.st_ctime_ns


class FragmentFiles:
    def __init__(self, folder: Path, medium: Callable[[], Medium]) -> None:
        self._folder = folder
        self._medium = medium
        self._commitments: dict[str, tuple[tuple[int, int, int], str]] = {}
        self._sound: dict[str, tuple[int, int, int]] = {}

    def keep(self, manifest: Manifest, fragment: bytes) -> None:
        key_id = manifest.key_id
        if self._has(key_id, "manifest") and self.manifest(key_id) != manifest:
            raise StoreError("this key is already here under another manifest")
        medium, file = self._medium(), self._file(key_id, "fragment")
        medium.unlock()
        if (held := self.fragment(key_id)) and held != fragment:
            raise StoreError("this key is already here with another fragment")
        disk.write_atomically(self._file(key_id, "manifest"), manifest.to_json())
        if held == fragment:
            # The same bytes again: a crash in the midst of a new encryption would spoil a good copy.
            disk.write_secret(file, file.read_bytes())
        else:
            self._discard(key_id, "fragment")
            disk.write_secret(file, medium.seal(key_id, fragment))

    def manifest(self, key_id: str) -> Manifest:
        return Manifest.from_json(self._file(key_id, "manifest").read_bytes())

    def is_placed_by(self, manifest: Manifest) -> bool:
        """False if the key is here under another manifest, or under one that can no longer be read."""
        try:
            return self.manifest(manifest.key_id) == manifest
        except (FileNotFoundError, MalformedDocument):
            return not self.has_remains(manifest.key_id)

    def has_sound_manifest(self, key_id: str, deployment_key: str) -> bool:
        """Checks the signature again only once the file has changed, since renewals come every second."""
        with suppress(FileNotFoundError, MalformedDocument):
            edition = _edition(os.stat(self._path(key_id, "manifest")))  # noqa: PTH116
            if self._sound.get(key_id) == edition or self.manifest(key_id).is_signed_by(deployment_key):
                self._sound[key_id] = edition
                return True
        return False

    def manifests(self, policy_ids: list[str]) -> list[Json]:
        found = []
        for file in self._folder.iterdir():
            if file.suffix == ".manifest":
                with suppress(ValueError):  # The other stores have it too.
                    manifest = json.loads(file.read_bytes())
                    if isinstance(manifest, dict) and manifest.get("policy_id") in policy_ids:
                        found.append(manifest)
        return found

    def fragment(self, key_id: str) -> bytes | None:
        """Empty if it is missing, and None if it is damaged."""
        try:
            sealed = disk.read_secret(self._file(key_id, "fragment"), 2 * MAX_FRAGMENT_BYTES)
        except FileNotFoundError:
            return b""
        return sealed and self._medium().unseal(key_id, sealed)

    def survey(self, key_ids: list[str]) -> tuple[dict[str, str], dict[str, Json | None]]:
        """The commitments of the fragments that may be leased, and the receipts of those destroyed."""
        files = set(os.listdir(self._folder))  # noqa: PTH208
        commitments, receipts = {}, {}
        for key_id in key_ids:
            with suppress(MalformedDocument, OSError):  # One damaged file must not cost the other leases.
                if f"{key_id}.receipt" in files:
                    receipts[key_id] = self.receipt(key_id)
                elif f"{key_id}.fragment" in files and f"{key_id}.order" not in files:
                    commitments[key_id] = self._commitment(key_id, os.lstat(self._path(key_id, "fragment")))
        return commitments, receipts

    def receipt(self, key_id: str) -> Json | None:
        try:
            return Receipt.from_json(self._file(key_id, "receipt").read_bytes()).to_dict()
        except FileNotFoundError:
            return None

    def is_condemned(self, key_id: str) -> bool:
        return self._has(key_id, "order") or self._has(key_id, "receipt")

    def is_condemned_by(self, key_id: str, order: Order) -> bool:
        return self._has(key_id, "order") and self._file(key_id, "order").read_text() == order.to_json()

    def has_remains(self, key_id: str) -> bool:
        return self._has(key_id, "fragment") or self._has(key_id, "wiping")

    def look_for(self, key_id: str, place: Placement) -> FragmentState:
        """Goes by the disk before the tombstone, so that a copy put back from a backup shows."""
        if commitment_to(self.fragment(key_id) or b"") == place.commitment:
            return FragmentState.PRESENT
        if self.has_remains(key_id) or self._medium().has_key(key_id):
            return FragmentState.DESTROYING if self.is_condemned(key_id) else FragmentState.CORRUPT
        return FragmentState.DESTROYED if self.receipt(key_id) else FragmentState.MISSING

    def condemn(self, key_id: str, order: Order | DestructionSchedule, holders: dict[str, bool]) -> None:
        if not self._has(key_id, "holders"):
            disk.write_atomically(self._file(key_id, "holders"), _Holders(released=holders).to_json())
        if not self._has(key_id, "order"):
            disk.write_atomically(self._file(key_id, "order"), order.to_json())

    def last_holders(self, key_id: str) -> dict[str, bool]:
        return _Holders.from_json(self._file(key_id, "holders").read_bytes()).released

    def note_release(self, key_id: str, holder: str) -> None:
        if self._has(key_id, "holders") and (holders := self.last_holders(key_id)).get(holder) is False:
            disk.write_atomically(
                self._file(key_id, "holders"), _Holders(released=holders | {holder: True}).to_json()
            )

    def wipe(self, key_id: str, place: Placement, attest: Callable[[], Receipt]) -> None:
        """Destroys a condemned fragment. Only one that was found intact earns a receipt."""
        fragment, wiping = self._file(key_id, "fragment"), self._file(key_id, "wiping")
        if not wiping.exists() and self.look_for(key_id, place) == FragmentState.PRESENT:
            # Renamed, so that a rerun knows that it was found even when it is half overwritten.
            fragment.rename(wiping)
            disk.sync_folder(self._folder)
        self._medium().erase(key_id)  # Even if the file is lost: a copy of it may not be.
        self._discard(key_id, "fragment")  # A damaged file or a second copy may hold the share.
        if wiping.exists():
            if wiping.stat().st_size:
                disk.overwrite(wiping)
                if not self._has(key_id, "receipt"):
                    disk.write_atomically(self._file(key_id, "receipt"), attest().to_json())
            wiping.unlink()
            disk.sync_folder(self._folder)

    def _discard(self, key_id: str, kind: str) -> None:
        if self._has(key_id, kind):
            disk.overwrite(self._file(key_id, kind))
            self._file(key_id, kind).unlink()
            disk.sync_folder(self._folder)

    def _commitment(self, key_id: str, status: os.stat_result) -> str:
        """Reads a fragment again only once its file has changed, since renewals come every second."""
        edition = _edition(status)
        known = self._commitments.get(key_id)
        if known is None or known[0] != edition:
            fragment = self.fragment(key_id)
            if not fragment:
                raise MalformedDocument("the fragment is damaged")
            known = self._commitments[key_id] = (edition, commitment_to(fragment))
        return known[1]

    def _has(self, key_id: str, kind: str) -> bool:
        return self._file(key_id, kind).exists()

    def _file(self, key_id: str, kind: str) -> Path:
        return Path(self._path(key_id, kind))

    def _path(self, key_id: str, kind: str) -> str:
        """Making a Path takes longer than the system call that it is for."""
        if not _KEY_ID.fullmatch(key_id):
            raise StoreError("a key id is 64 lower-case hex digits")
        return f"{self._folder}/{key_id}.{kind}"
