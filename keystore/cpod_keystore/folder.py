"""A fragment store in a folder, which several processes may share.

store.json              the store's id and the deployment key that it obeys
signing.key             signs receipts
leases/                 see leases.py
keys/KEY.manifest       stays for good
keys/KEY.fragment       the only secret
keys/KEY.order          once it exists, the key is never handed out, leased or accepted again
keys/KEY.wiping         the fragment, renamed after it was found intact and before the first overwrite
keys/KEY.receipt        the tombstone
"""

import json
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal, Self

from cpod_keystore import disk
from cpod_keystore.formats import Manifest, Order, Placement, Receipt, StoreId, StoreIdentity, commitment_to
from cpod_keystore.leases import Leases
from cpod_keystore.statements import Document, Hex32, Json, Malformed, now, public_hex
from cpod_keystore.store import Holding, StoreError

MAX_FRAGMENT_BYTES = 64 * 1024

_KEY_ID = re.compile(r"[0-9a-f]{64}")


class _Settings(Document):
    type: Literal["cpod/store/v1"] = "cpod/store/v1"
    id: StoreId
    deployment_key: Hex32


class FolderStore:
    """Implements `FragmentStore`. Nothing that has gone missing is made again."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._keys = folder / "keys"
        self._leases = Leases(folder / "leases")
        self._commitments: dict[str, tuple[tuple[int, int, int], str]] = {}

    @classmethod
    def create(cls, folder: Path, store_id: str, deployment_key: str) -> Self:
        """Makes a new store, whole or not at all, that obeys `deployment_key` for good."""
        settings = _Settings(id=store_id, deployment_key=deployment_key)
        if folder.exists():
            raise StoreError(f"{folder} already exists")
        draft = folder.with_name(f".{folder.name}.new")
        shutil.rmtree(draft, ignore_errors=True)
        for path in (draft, draft / "keys", draft / "leases"):
            path.mkdir(mode=0o700)
        disk.create_signing_key(draft / "signing.key")
        disk.replace(draft / "store.json", settings.to_json())
        draft.rename(folder)
        disk.sync_folder(folder.parent)
        return cls(folder)

    def identity(self) -> StoreIdentity:
        with self._session() as settings:
            return StoreIdentity(id=settings.id, public_key=self._public_key())

    def put(self, manifest: Json, fragment: str) -> None:
        with self._session() as settings:
            signed = Manifest.from_dict(manifest)
            content = bytes.fromhex(fragment)
            if commitment_to(content) != self._placement(signed, settings).commitment:
                raise StoreError("the fragment is not the one that the manifest places here")
            if len(content) > MAX_FRAGMENT_BYTES:
                raise StoreError(f"a fragment has at most {MAX_FRAGMENT_BYTES} bytes")
            if self._is_condemned(signed.key_id):
                raise StoreError("a destroyed key is never taken back")
            kept = self._file(signed.key_id, "manifest")
            if kept.exists() and Manifest.from_json(kept.read_bytes()) != signed:
                raise StoreError("this key is already here under another manifest")
            disk.replace(kept, signed.to_json())
            disk.write_secret(self._file(signed.key_id, "fragment"), content)

    def acquire(self, key_id: str, holder: str, seconds: float) -> Json:
        with self._session():
            if receipt := self._receipt(key_id):
                return {"receipt": receipt}
            if self._is_condemned(key_id):
                raise StoreError("the fragment is being destroyed")
            content = self._fragment(key_id)
            if not content:
                raise StoreError("the fragment is missing")
            self._leases.grant([key_id], holder, seconds)
            return {"fragment": content.hex()}

    def renew(self, key_ids: list[str], holder: str, seconds: float) -> Json:
        with self._session(), os.scandir(self._keys) as listing:
            files = {file.name: file for file in listing}
            leased, receipts = {}, {}
            for key_id in key_ids:
                fragment = files.get(f"{key_id}.fragment")
                with suppress(Malformed, OSError):  # One damaged file must not cost the other leases.
                    if f"{key_id}.receipt" in files:
                        receipts[key_id] = self._receipt(key_id)
                    elif fragment and f"{key_id}.order" not in files:
                        leased[key_id] = self._commitment(key_id, fragment.stat(follow_symlinks=False))
            self._leases.grant(leased, holder, seconds)
            return {"leased": leased, "receipts": receipts}

    def release(self, key_ids: list[str], holder: str) -> None:
        with self._session():
            self._leases.release(key_ids, holder)

    def lease_remaining(self, key_id: str) -> float:
        with self._session():
            return self._leases.remaining(key_id)

    def inspect(self, key_id: str) -> Json:
        with self._session():
            if receipt := self._receipt(key_id):
                return {"holding": Holding.DESTROYED, "receipt": receipt}
            if self._is_condemned(key_id):
                return {"holding": Holding.DESTROYING}
            if content := self._fragment(key_id):
                return {"holding": Holding.HELD, "commitment": commitment_to(content)}
            return {"holding": Holding.MISSING}

    def manifests(self, policy_ids: list[str]) -> list[Json]:
        with self._session():
            found = []
            for file in self._keys.glob("*.manifest"):
                with suppress(ValueError):  # The other stores have it too.
                    manifest = json.loads(file.read_bytes())
                    if isinstance(manifest, dict) and manifest.get("policy_id") in policy_ids:
                        found.append(manifest)
            return found

    def destroy(self, manifest: Json, order: Json) -> Json:
        with self._session() as settings:
            signed, ordered = Manifest.from_dict(manifest), Order.from_dict(order)
            place = self._placement(signed, settings)
            if not (ordered.is_signed_by(settings.deployment_key) and ordered.covers(signed)):
                raise StoreError("the deployment has not signed an order for this key")
            intent = self._file(signed.key_id, "order")
            if not intent.exists():
                disk.replace(intent, ordered.to_json())
            wiping = self._set_aside(signed.key_id, place)
            if wiping.exists():
                if wiping.stat().st_size:
                    disk.overwrite(wiping)
                    self._leave_tombstone(signed, place, ordered)
                wiping.unlink()
                disk.sync_folder(self._keys)
            if receipt := self._receipt(signed.key_id):
                return receipt
            raise StoreError("the fragment was missing or damaged, so its destruction cannot be attested")

    def _set_aside(self, key_id: str, place: Placement) -> Path:
        """Renames an intact fragment, so that a rerun knows it was found even when half overwritten."""
        fragment, wiping = self._file(key_id, "fragment"), self._file(key_id, "wiping")
        if fragment.exists():
            if not wiping.exists() and commitment_to(self._fragment(key_id)) == place.commitment:
                fragment.rename(wiping)
            else:
                # A damaged file or a second copy may hold the share, though it earns no receipt.
                disk.overwrite(fragment)
                fragment.unlink()
            disk.sync_folder(self._keys)
        return wiping

    def _leave_tombstone(self, manifest: Manifest, place: Placement, order: Order) -> None:
        tombstone = self._file(manifest.key_id, "receipt")
        if tombstone.exists():
            return
        receipt = Receipt(
            store=place.store,
            key_id=manifest.key_id,
            manifest=manifest.digest(),
            commitment=place.commitment,
            order=order,
            method="overwrite-ones-random-zeros",
            destroyed_at=now(),
        )
        disk.replace(tombstone, receipt.signed(disk.load_signing_key(self._folder / "signing.key")).to_json())

    @contextmanager
    def _session(self) -> Iterator[_Settings]:
        try:
            with disk.locked(self._folder):
                yield _Settings.from_json((self._folder / "store.json").read_bytes())
        except OSError as error:
            raise StoreError(f"its folder cannot be used ({error.strerror or error})") from None
        except Malformed as error:
            raise StoreError(f"a document is malformed ({error})") from None

    def _placement(self, manifest: Manifest, settings: _Settings) -> Placement:
        if not manifest.is_signed_by(settings.deployment_key):
            raise StoreError("the manifest is not signed by this store's deployment")
        place = manifest.placement_at(settings.id)
        if place is None or place.public_key != self._public_key():
            raise StoreError("the manifest places nothing in this store")
        return place

    def _public_key(self) -> str:
        return public_hex(disk.load_signing_key(self._folder / "signing.key"))

    def _file(self, key_id: str, kind: str) -> Path:
        if not _KEY_ID.fullmatch(key_id):
            raise StoreError("a key id is 64 lower-case hex digits")
        return self._keys / f"{key_id}.{kind}"

    def _is_condemned(self, key_id: str) -> bool:
        return self._file(key_id, "order").exists() or self._file(key_id, "receipt").exists()

    def _fragment(self, key_id: str) -> bytes:
        try:
            return disk.read_secret(self._file(key_id, "fragment"), MAX_FRAGMENT_BYTES)
        except FileNotFoundError:
            return b""

    def _commitment(self, key_id: str, status: os.stat_result) -> str:
        """Reads a fragment again only once its file has changed, since renewals come every second."""
        edition = (status.st_ino, status.st_size, status.st_ctime_ns)
        known = self._commitments.get(key_id)
        if known is None or known[0] != edition:
            known = self._commitments[key_id] = (edition, commitment_to(self._fragment(key_id)))
        return known[1]

    def _receipt(self, key_id: str) -> Json | None:
        try:
            return Receipt.from_json(self._file(key_id, "receipt").read_bytes()).to_dict()
        except FileNotFoundError:
            return None
