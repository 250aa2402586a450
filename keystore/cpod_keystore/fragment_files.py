"""The files that a store keeps for each key, and the steps of destroying a fragment.

KEY.manifest   the manifest that placed the fragment
KEY.fragment   the only secret, encrypted by the medium
KEY.unused     there from the start of a placement until the key is first used, while it can be withdrawn
KEY.lifted     the sequence of a schedule that put off a date, until the key service has noted it
KEY.holders    who had a lease when the destruction began, and whether each has ended it
KEY.roster     the digests of an order and of the roster by which the store found it approved
KEY.order      marks the key for destruction: it is never again handed out, leased or accepted
KEY.wiping     the fragment, renamed after it was found intact and before anything is destroyed
KEY.receipt    the signed receipt
KEY.span       the longest span that the store has worked out for the key

Once a later key's span covers a key, what these files say moves to the archive. So the folder has only the
keys that may still need something, and the last of each run of destroyed ones.
"""

import hashlib
import itertools
import json
import os
import re
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Literal

from cpod_keystore import disk, spans
from cpod_keystore.archive import Archive, DestroyedKey
from cpod_keystore.copies import stamp_of
from cpod_keystore.key_service import ServiceError
from cpod_keystore.medium import Medium
from cpod_keystore.protocol.formats import (
    DestructionSchedule,
    Manifest,
    Order,
    Placement,
    Receipt,
    Span,
    commitment_to,
)
from cpod_keystore.protocol.statements import Document, Hex32, Json, Label, MalformedDocument
from cpod_keystore.protocol.store import FragmentState, StoreError
from cpod_keystore.service_medium import ServiceMedium

MAX_FRAGMENT_BYTES = 64 * 1024
PLACING_SECONDS = 60  # A placement that has no fragment after this long has failed.
WITHDRAWAL_SECONDS = 600
MAX_ARCHIVED_IN_LIST = 20_000  # About as many manifests as a message holds.

_KEY_ID = re.compile(r"[0-9a-f]{64}")

_FileVersion = tuple[int, int, int]  # Changes whenever the file does.


class _LastHolders(Document):
    """The content of KEY.holders: for each holder, whether it has ended its lease itself."""

    type: Literal["cpod/last-holders/v1"] = "cpod/last-holders/v1"
    released: dict[Label, bool]


class _SavedSpan(Document):
    """The content of KEY.span. Without the checksum, a damaged digit could make the span too long."""

    type: Literal["cpod/saved-span/v1"] = "cpod/saved-span/v1"
    span: Span
    checksum: Hex32


def _checksum(key_id: str, span: Span) -> str:
    return hashlib.sha256((key_id + span.to_json()).encode()).hexdigest()


def _file_version(status: os.stat_result) -> _FileVersion:
    return status.st_ino, status.st_size, status.st_ctime_ns


class FragmentFiles:
    """The folder of a store's fragments, manifests and receipts. Callers have the store's lock.

    Each step of a destruction leaves a file, so that one which a crash cut short can be resumed. `medium` is
    called only when a fragment is touched, so the other files can be read without a passphrase or PIN.
    """

    def __init__(self, folder: Path, archive: Archive, medium: Callable[[], Medium]) -> None:
        self._folder = folder
        self._archive = archive
        self._medium = medium
        # Renewals come every second, so a file is decrypted or verified again only once it has changed.
        self._commitments: dict[str, tuple[_FileVersion, str | None]] = {}
        self._verified_manifests: dict[str, _FileVersion] = {}

    def begin_placing(self, key_id: str) -> None:
        """Notes a new key before the medium makes anything for it, so that a failure can be undone."""
        if not (self._has(key_id, "manifest") or self.has_fragment_file(key_id)):
            disk.write_atomically(self._file(key_id, "unused"), stamp_of(self._folder.parent))

    def note_used(self, key_id: str) -> None:
        """Ends the time in which the key can be withdrawn."""
        self._file(key_id, "unused").unlink(missing_ok=True)

    def withdraw(self, key_id: str) -> None:
        """Removes every trace of a key that was never used, and is a policy's first or only moments old."""
        age = self._unused_for(key_id)
        is_first = self._has(key_id, "manifest") and self.manifest(key_id).previous is None
        if age is not None and (is_first or age <= WITHDRAWAL_SECONDS):
            self._remove_unused(key_id)
        elif self._has(key_id, "manifest") or self.has_fragment_file(key_id) or self._archive.get(key_id):
            raise StoreError("the key may be in use, so only an order destroys it")

    def undo_if_unplaced(self, key_id: str, after_seconds: float = 0) -> None:
        """Removes what a placement has left that began so long ago and saved no fragment."""
        age = self._unused_for(key_id)
        if age is not None and age >= after_seconds and not self.has_fragment_file(key_id):
            self._remove_unused(key_id)

    def note_date_lifted(self, key_id: str, sequence: int) -> None:
        """Leaves it to `finish_errands` to tell the key service, which may be out of reach now."""
        if not self.is_marked_for_destruction(key_id):
            disk.write_atomically(self._file(key_id, "lifted"), str(sequence))

    def finish_errands(self) -> None:
        """Does at the medium what an outage or a crash left undone. What fails is left for the next time."""
        for name in os.listdir(self._folder):  # noqa: PTH208
            key_id, _, suffix = name.partition(".")
            with suppress(StoreError, OSError, ValueError):
                if suffix == "unused":
                    self.undo_if_unplaced(key_id, PLACING_SECONDS)
                elif suffix == "lifted" and isinstance(medium := self._medium(), ServiceMedium):
                    medium.write_note(key_id, int(self._file(key_id, "lifted").read_text()))
                    self._file(key_id, "lifted").unlink()

    def recheck_one_key(self) -> None:
        """Decrypts one of the leased fragments again, each in turn. An outage changes nothing.

        Another copy of the store may have destroyed its key, which changes no file here.
        """
        if key_id := next(iter(self._commitments), None):
            version, commitment = self._commitments.pop(key_id)
            with suppress(StoreError, OSError):
                fragment = self.read_fragment(key_id)
                commitment = commitment_to(fragment) if isinstance(fragment, bytes) else None
            if self.has_fragment_file(key_id):
                self._commitments[key_id] = version, commitment

    def save(self, manifest: Manifest, fragment: bytes) -> None:
        """Writes a fragment and its manifest durably. Saving it again mends a damaged copy."""
        key_id = manifest.key_id
        if self._has(key_id, "manifest") and self.manifest(key_id) != manifest:
            raise StoreError("this key is already here under another manifest")
        medium, file = self._medium(), self._file(key_id, "fragment")
        medium.unlock()
        existing = self.read_fragment(key_id)
        if isinstance(existing, bytes) and existing != fragment:
            raise StoreError("this key is already here with another fragment")
        disk.write_atomically(self._file(key_id, "manifest"), manifest.to_json())
        if existing == fragment:
            # The first attempt may not have been synced, so the same bytes are written again. A crash
            # halfway through writing a new encryption would spoil a good copy.
            disk.write_secret(file, file.read_bytes())
        else:
            self._overwrite_and_remove(key_id, "fragment")
            disk.write_secret(file, medium.encrypt(key_id, fragment))

    def manifest(self, key_id: str) -> Manifest:
        if not self._has(key_id, "manifest") and (archived := self._archive.get(key_id)):
            return archived.manifest
        return Manifest.from_json(self._file(key_id, "manifest").read_bytes())

    def mend_manifest(self, manifest: Manifest, deployment_key: str) -> None:
        """Saves the manifest that a receipt is about, if the store has none for that key or a damaged one."""
        key_id = manifest.key_id
        if self._has(key_id, "receipt") and not self.has_valid_manifest(key_id, deployment_key):
            receipt = self.receipt(key_id)
            if receipt and receipt["manifest"] == manifest.digest():
                disk.write_atomically(self._file(key_id, "manifest"), manifest.to_json())

    def matches_manifest(self, manifest: Manifest) -> bool:
        """Whether the key is here under this very manifest.

        If the saved manifest is lost or damaged, the answer is True only when no fragment is at stake.
        """
        try:
            return self.manifest(manifest.key_id) == manifest
        except (FileNotFoundError, MalformedDocument):
            return not self.has_fragment_file(manifest.key_id)

    def has_valid_manifest(self, key_id: str, deployment_key: str) -> bool:
        """Whether the key's manifest can be read, and is signed by the deployment."""
        with suppress(FileNotFoundError, MalformedDocument):
            version = _file_version(os.stat(self._path(key_id, "manifest")))  # noqa: PTH116
            if self._verified_manifests.get(key_id) == version or self.manifest(key_id).is_signed_by(
                deployment_key
            ):
                self._verified_manifests[key_id] = version
                return True
        return False

    def manifests(self, policy_ids: list[str]) -> list[Json]:
        """The manifests of these policies' keys. Signatures are not checked.

        An archived key is left out, unless its manifest or its fragment has been put back into the folder.
        """
        found, files = [], set(self._folder.iterdir())
        for file in sorted(files):
            manifest = None
            if file.suffix == ".manifest":
                with suppress(ValueError):  # A damaged manifest is skipped: the other stores have it too.
                    manifest = json.loads(file.read_bytes())
            elif file.suffix in (".fragment", ".wiping") and file.with_suffix(".manifest") not in files:
                archived = self._archive.get(file.stem)
                manifest = archived.manifest.to_dict() if archived else None
            if isinstance(manifest, dict) and manifest.get("policy_id") in policy_ids:
                found.append(manifest)
        return found

    def all_manifests(self, policy_ids: list[str]) -> list[Json]:
        """`manifests` and the archived ones too."""
        found = self.manifests(policy_ids)
        for policy_id in policy_ids:
            archived = self._archive.of_policy(policy_id, MAX_ARCHIVED_IN_LIST + 1)
            if len(archived) > MAX_ARCHIVED_IN_LIST:
                raise StoreError("the policy has had too many keys to list")
            found += (key.manifest.to_dict() for key in archived)
        return found

    def manifests_with_number(self, policy_id: str, generation: int) -> list[Json]:
        """The manifests of one of a policy's generations, archived or not."""
        found = [each for each in self.manifests([policy_id]) if each.get("generation") == generation]
        return found + [key.manifest.to_dict() for key in self._archive.with_number(policy_id, generation)]

    def is_gone(self, key_id: str) -> bool:
        """Whether the store has no fragment of the key, and will never take one."""
        return self.is_marked_for_destruction(key_id) and not self.has_fragment_file(key_id)

    def longest_span(self, key_id: str, deployment_key: str, has_lease: Callable[[str], bool]) -> Span | None:
        """The longest span that ends with a destroyed key, or None if its manifest is lost or damaged.

        The caller has checked that no lease on that key remains. The others that it covers are archived.
        """
        key = self._destroyed_key(key_id, deployment_key)
        if key is None:
            return None
        policy_id = key.manifest.policy_id
        by_number = self._key_ids_by_number(policy_id)

        def find(generation: int, digest: str) -> DestroyedKey | None:
            archived = (each.manifest.key_id for each in self._archive.with_number(policy_id, generation))
            for other_id in (*by_number.get(generation, ()), *archived):
                other = self._destroyed_key(other_id, deployment_key)
                if other and other.receipt.manifest == digest:
                    return None if self.has_fragment_file(other_id) or has_lease(other_id) else other
            return None

        *covered, key = spans.extend_span(key, find)
        if covered:
            self._archive.add(covered)
            if self._has(key_id, "receipt"):
                saved = _SavedSpan(span=key.span, checksum=_checksum(key_id, key.span))
                disk.write_atomically(self._file(key_id, "span"), saved.to_json())
        # It asks the archive, and not `covered`, so as to finish what a crash has left.
        for other_id in itertools.chain.from_iterable(by_number.values()):
            if other_id != key_id and not self.has_fragment_file(other_id) and self._archive.get(other_id):
                for suffix in ("span", "roster", "holders", "order", "receipt", "manifest"):
                    self._file(other_id, suffix).unlink(missing_ok=True)
                self._commitments.pop(other_id, None)
                self._verified_manifests.pop(other_id, None)
        return key.span

    def read_fragment(self, key_id: str) -> bytes | FragmentState:
        """The decrypted fragment, or the reason why there is none. An empty file counts as missing.

        It is DESTROYING in a copy of the folder that was made before the key service destroyed its key.
        """
        content = self._content(key_id)
        if not content:
            return FragmentState.MISSING
        medium = self._medium()
        if fragment := medium.decrypt(key_id, content):
            return fragment
        is_destroyed = isinstance(medium, ServiceMedium) and medium.was_destroyed(key_id, content)
        return FragmentState.DESTROYING if is_destroyed else FragmentState.CORRUPT

    def commitments_and_receipts(self, key_ids: list[str]) -> tuple[dict[str, str], dict[str, Json | None]]:
        """By key id, the commitments of fragments that may be leased, and the receipts of destroyed ones."""
        files = set(os.listdir(self._folder))  # noqa: PTH208
        commitments, receipts = {}, {}
        for key_id in key_ids:
            # One damaged file or disabled key must not cost the other leases.
            with suppress(MalformedDocument, OSError, ServiceError):
                if f"{key_id}.receipt" in files:
                    receipts[key_id] = self.receipt(key_id)
                    continue
                has_fragment = f"{key_id}.fragment" in files and f"{key_id}.order" not in files
                status = os.lstat(self._path(key_id, "fragment")) if has_fragment else None
                # A fragment that is as it was at the last renewal cannot be one that was put back.
                if not (status and self._is_unchanged(key_id, status)) and (old := self._archive.get(key_id)):
                    receipts[key_id] = old.receipt.to_dict()
                elif status:
                    if f"{key_id}.unused" in files:
                        self.note_used(key_id)
                    commitments[key_id] = self._commitment(key_id, status)
        return commitments, receipts

    def receipt(self, key_id: str) -> Json | None:
        try:
            return Receipt.from_json(self._file(key_id, "receipt").read_bytes()).to_dict()
        except FileNotFoundError:
            archived = self._archive.get(key_id)
            return archived.receipt.to_dict() if archived else None

    def is_marked_for_destruction(self, key_id: str) -> bool:
        return self._has(key_id, "order") or self._has_receipt(key_id)

    def is_marked_by(self, key_id: str, order: Order) -> bool:
        """Whether this very order began the key's destruction."""
        return self._has(key_id, "order") and self._file(key_id, "order").read_text() == order.to_json()

    def has_fragment_file(self, key_id: str) -> bool:
        """Whether a file of the fragment exists, in whatever condition."""
        return self._has(key_id, "fragment") or self._has(key_id, "wiping")

    def state_on_disk(self, key_id: str, place: Placement) -> FragmentState:
        """What is really there of the fragment.

        It looks for the fragment before the receipt, so that a copy put back from a backup shows as present.
        """
        fragment = self.read_fragment(key_id)
        if isinstance(fragment, bytes) and commitment_to(fragment) == place.commitment:
            return FragmentState.PRESENT
        if self.has_fragment_file(key_id) or self._medium().has_key(key_id):
            is_ending = fragment is FragmentState.DESTROYING or self.is_marked_for_destruction(key_id)
            return FragmentState.DESTROYING if is_ending else FragmentState.CORRUPT
        if self.receipt(key_id) or self._archive.was_archived_before_copy(key_id):
            return FragmentState.DESTROYED
        # The key may be newer than this copy of the folder, or older than the ids that it came with.
        if isinstance(medium := self._medium(), ServiceMedium) and medium.was_destroyed(key_id, b""):
            return FragmentState.DESTROYED
        return FragmentState.MISSING

    def mark_for_destruction(
        self, key_id: str, order: Order | DestructionSchedule, holders: dict[str, bool]
    ) -> None:
        """Records the last holders and the order, unless an earlier attempt has."""
        self.note_used(key_id)
        if self._archive.get(key_id):
            return
        if not self._has(key_id, "holders"):
            disk.write_atomically(self._file(key_id, "holders"), _LastHolders(released=holders).to_json())
        if not self._has(key_id, "order"):
            disk.write_atomically(self._file(key_id, "order"), order.to_json())

    def note_roster(self, key_id: str, order: Order, roster: str) -> None:
        """Records by which roster an order was approved, for a receipt that a later attempt signs."""
        if not self._has_receipt(key_id) and self.noted_roster(key_id, order) != roster:
            disk.write_atomically(self._file(key_id, "roster"), f"{order.digest()} {roster}")

    def noted_roster(self, key_id: str, order: Order) -> str | None:
        """The digest of the roster by which this store has found this very order approved, if any."""
        if not self._has(key_id, "roster"):
            return None
        text = self._file(key_id, "roster").read_text(errors="replace")
        found = re.fullmatch(f"{order.digest()} ([0-9a-f]{{64}})", text)
        return found[1] if found else None

    def last_holders(self, key_id: str) -> dict[str, bool]:
        """Who had a lease when the destruction began, and whether each has ended it itself."""
        if not self._has(key_id, "holders") and (archived := self._archive.get(key_id)):
            return archived.last_holders
        return _LastHolders.from_json(self._file(key_id, "holders").read_bytes()).released

    def note_lease_ended(self, key_id: str, holder: str) -> None:
        """Records that a holder has dropped the key, if it is one of the last holders."""
        if self._has(key_id, "holders") and (holders := self.last_holders(key_id)).get(holder) is False:
            disk.write_atomically(
                self._file(key_id, "holders"), _LastHolders(released=holders | {holder: True}).to_json()
            )

    def wipe(self, key_id: str, place: Placement, sign_receipt: Callable[[], Receipt]) -> None:
        """Destroys a fragment that is marked for destruction, and saves a receipt if it can attest that."""
        medium = self._medium()
        if not isinstance(medium, ServiceMedium):
            self._wipe_files(key_id, place, sign_receipt)
            return
        # The service's record is the evidence, so a copy of the folder of any age can give the receipt.
        if medium.erase_key(key_id, self._content(key_id)) and not self._has_receipt(key_id):
            disk.write_atomically(self._file(key_id, "receipt"), sign_receipt().to_json())
        self._overwrite_and_remove(key_id, "fragment")

    def _wipe_files(self, key_id: str, place: Placement, sign_receipt: Callable[[], Receipt]) -> None:
        """Only a fragment that is found intact gets a receipt."""
        fragment, wiping = self._file(key_id, "fragment"), self._file(key_id, "wiping")
        if not wiping.exists() and self.state_on_disk(key_id, place) == FragmentState.PRESENT:
            # The new name tells a rerun that it was found intact, even when it is half overwritten.
            fragment.rename(wiping)
            disk.sync_folder(self._folder)
        self._medium().destroy_key(key_id)  # Even if the file is lost, since a copy may exist.
        # A damaged file, or a copy that was put back, may still contain the secret.
        self._overwrite_and_remove(key_id, "fragment")
        if wiping.exists():
            if wiping.stat().st_size:
                disk.overwrite(wiping)
                if not self._has_receipt(key_id):
                    disk.write_atomically(self._file(key_id, "receipt"), sign_receipt().to_json())
            wiping.unlink()
            disk.sync_folder(self._folder)

    def _key_ids_by_number(self, policy_id: str) -> dict[int, list[str]]:
        found: dict[int, list[str]] = {}
        for members in self.manifests([policy_id]):
            with suppress(MalformedDocument):
                manifest = Manifest.from_dict(members)
                found.setdefault(manifest.generation, []).append(manifest.key_id)
        return found

    def _destroyed_key(self, key_id: str, deployment_key: str) -> DestroyedKey | None:
        """What the store has of a key, if that includes its own valid receipt and the manifest."""
        if archived := self._archive.get(key_id):
            return archived
        try:
            manifest, holders = self.manifest(key_id), self.last_holders(key_id)
            receipt = Receipt.from_json(self._file(key_id, "receipt").read_bytes())
        except (FileNotFoundError, MalformedDocument):
            return None
        if not (manifest.is_signed_by(deployment_key) and receipt.attests(manifest, deployment_key)):
            return None
        span = spans.span_of_one(manifest, receipt)
        with suppress(FileNotFoundError, MalformedDocument):
            saved = _SavedSpan.from_json(self._file(key_id, "span").read_bytes())
            span = saved.span if saved.checksum == _checksum(key_id, saved.span) else span
        return DestroyedKey(manifest=manifest, receipt=receipt, last_holders=holders, span=span)

    def _is_unchanged(self, key_id: str, status: os.stat_result) -> bool:
        known = self._commitments.get(key_id)
        return known is not None and known[0] == _file_version(status)

    def _has_receipt(self, key_id: str) -> bool:
        return self._has(key_id, "receipt") or bool(self._archive.get(key_id))

    def _content(self, key_id: str) -> bytes:
        try:
            return disk.read_secret(self._file(key_id, "fragment"), 2 * MAX_FRAGMENT_BYTES)
        except FileNotFoundError:
            return b""

    def _unused_for(self, key_id: str) -> float | None:
        """Seconds since an unused key's placement began. In a copy of the folder, no key is unused."""
        file = self._file(key_id, "unused")
        if not file.exists() or file.read_text() != stamp_of(self._folder.parent):
            return None
        return max(0.0, time.time() - file.stat().st_mtime)

    def _remove_unused(self, key_id: str) -> None:
        self._overwrite_and_remove(key_id, "fragment")
        self._file(key_id, "manifest").unlink(missing_ok=True)
        self._medium().destroy_key(key_id)
        self._file(key_id, "unused").unlink()  # Last, so that `finish_errands` finds what is left.
        disk.sync_folder(self._folder)

    def _overwrite_and_remove(self, key_id: str, suffix: str) -> None:
        if self._has(key_id, suffix):
            disk.overwrite(self._file(key_id, suffix))
            self._file(key_id, suffix).unlink()
            disk.sync_folder(self._folder)

    def _commitment(self, key_id: str, status: os.stat_result) -> str:
        version = _file_version(status)
        known = self._commitments.get(key_id)
        if known is None or known[0] != version:
            fragment = self.read_fragment(key_id)
            known = version, commitment_to(fragment) if isinstance(fragment, bytes) else None
            if known[1] or isinstance(
                self._medium(), ServiceMedium
            ):  # `recheck_one_key` asks a service again.
                self._commitments[key_id] = known
        if known[1] is None:
            raise MalformedDocument("the fragment is damaged")
        return known[1]

    def _has(self, key_id: str, suffix: str) -> bool:
        return self._file(key_id, suffix).exists()

    def _file(self, key_id: str, suffix: str) -> Path:
        return Path(self._path(key_id, suffix))

    def _path(self, key_id: str, suffix: str) -> str:
        """The file's path as text, since making a Path takes longer than the system call that it is for."""
        if not _KEY_ID.fullmatch(key_id):
            raise StoreError("a key id is 64 lower-case hex digits")
        return f"{self._folder}/{key_id}.{suffix}"
