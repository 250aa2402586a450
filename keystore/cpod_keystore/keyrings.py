"""The keyrings that a store keeps, and which is each policy's newest. See docs/spec/key-tree.md.

POLICY/KEY.header      a signed KeyringHeader. POLICY is the hash of the policy's id
POLICY/SHA256.content  the content that a header names, which goes when its KEK is destroyed here
POLICY/SHA256.part     content that is still arriving
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from cpod_keystore import disk
from cpod_keystore.protocol.formats import KeyringHeader
from cpod_keystore.protocol.statements import MalformedDocument
from cpod_keystore.protocol.store import KEYRING_CHUNK_BYTES, StoreError
from cpod_keystore.schedules import hash_policy_id


class KeyringFiles:
    """The folder of a store's keyrings. Callers have the store's lock, and have checked signatures.

    A store of the first release has no such folder, so it is made when it is first needed. A damaged file
    counts as a missing one, which the deployment's upkeep sends again.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def headers(self, policy_id: str) -> list[KeyringHeader]:
        """The policy's headers, oldest first."""
        found = []
        for file in self._folder_of(policy_id).glob("*.header"):
            with suppress(MalformedDocument):
                found.append(KeyringHeader.from_json(file.read_bytes()))
        return sorted(found, key=lambda header: header.sequence)

    def has_content(self, header: KeyringHeader) -> bool:
        file = self._file(header, "content")
        return file.exists() and file.stat().st_size == header.size

    def require_newest(self, header: KeyringHeader) -> None:
        """Raises unless the header is newer than every other, or is the newest one again."""
        for known in self.headers(header.policy_id):
            if known.names_same_keyring(header):
                continue
            if known.key_id == header.key_id:
                raise StoreError("it has another keyring under the same key")
            if known.sequence >= header.sequence:
                raise StoreError("it knows a newer keyring, from another copy of the catalog")

    def add_chunk(self, header: KeyringHeader, offset: int, chunk: bytes) -> None:
        """Adds a piece of the content. After the last one it checks the whole, and saves the header."""
        if len(chunk) > KEYRING_CHUNK_BYTES or not 0 <= offset <= header.size - len(chunk):
            raise StoreError("the piece does not fit the keyring")
        self._make_folder(header.policy_id)
        part = self._file(header, "part")
        if offset and not part.exists() and self._is_intact(header, "content"):
            self._save_header(header)  # The last call is being repeated.
            return
        part.touch(mode=0o600)
        with part.open("r+b") as file:
            if offset > os.fstat(file.fileno()).st_size:
                raise StoreError("an earlier piece of the keyring is missing")
            file.seek(offset)
            file.write(chunk)
            if offset + len(chunk) < header.size:
                return
            file.flush()
            os.fsync(file.fileno())
        if not self._is_intact(header, "part"):
            part.unlink()
            raise StoreError("the keyring does not match its header")
        part.replace(self._file(header, "content"))
        self._save_header(header)

    def note_header(self, header: KeyringHeader) -> None:
        """Remembers a keyring whose content the store may not have, so that it refuses older ones."""
        if not any(known.names_same_keyring(header) for known in self.headers(header.policy_id)):
            self._save_header(header)

    def _save_header(self, header: KeyringHeader) -> None:
        self._make_folder(header.policy_id)
        disk.write_atomically(self._header_file(header), header.to_json())
        self._tidy(header.policy_id)

    def read_chunk(self, header: KeyringHeader, offset: int) -> bytes:
        if not (0 <= offset < header.size and self.has_content(header)):
            raise StoreError("it does not have that keyring")
        with self._file(header, "content").open("rb") as file:
            file.seek(offset)
            return file.read(KEYRING_CHUNK_BYTES)

    def remove_content(self, policy_id: str, key_id: str) -> None:
        """Removes the keyring of a KEK that is destroyed here, and so can never be opened."""
        for header in self.headers(policy_id):
            if header.key_id == key_id:
                self._file(header, "content").unlink(missing_ok=True)
                self._tidy(policy_id)

    def _tidy(self, policy_id: str) -> None:
        """Keeps the newest header, and the other headers that have content, and that content."""
        headers = self.headers(policy_id)
        kept = [header for header in headers if header is headers[-1] or self.has_content(header)]
        wanted = {*map(self._header_file, kept), *(self._file(header, "content") for header in kept)}
        for file in set(self._folder_of(policy_id).iterdir()) - wanted:
            file.unlink()

    def _is_intact(self, header: KeyringHeader, suffix: str) -> bool:
        with suppress(FileNotFoundError), self._file(header, suffix).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() == header.sha256
        return False

    def _make_folder(self, policy_id: str) -> None:
        for folder in (self._folder, self._folder_of(policy_id)):
            if not folder.exists():
                folder.mkdir(mode=0o700)
                disk.sync_folder(folder.parent)

    def _folder_of(self, policy_id: str) -> Path:
        return self._folder / hash_policy_id(policy_id)

    def _header_file(self, header: KeyringHeader) -> Path:
        return self._folder_of(header.policy_id) / f"{header.key_id}.header"

    def _file(self, header: KeyringHeader, suffix: str) -> Path:
        return self._folder_of(header.policy_id) / f"{header.sha256}.{suffix}"
