"""The interface by which a store encrypts fragments at rest, and the medium that needs only files."""

import os
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal, Protocol

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import keywrap
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from pydantic import Field

from cpod_keystore import disk
from cpod_keystore.protocol.formats import MediumName
from cpod_keystore.protocol.statements import Document, Hex32, Label
from cpod_keystore.protocol.store import StoreError

PASSPHRASE_CHARACTERS = range(12, 1025)
KEY_FILE_BYTES = range(32, 4097)

_OWN_KEY_FILE = "store.key"
_VERSION = b"\x01"
_WRAPPED_END = len(_VERSION) + 40
_NONCE = bytes(12)  # Each key encrypts one message.


class Medium(Protocol):
    """How a store encrypts each fragment's file, and where the key to that file is kept.

    A medium that cannot be used raises StoreError, so that an outage is never mistaken for a damaged
    fragment.
    """

    @property
    def name(self) -> MediumName: ...

    def unlock(self) -> None:
        """Raises StoreError unless the medium can be used."""

    def encrypt(self, key_id: str, fragment: bytes) -> bytes:
        """Encrypts a fragment under a key of its own, and returns the content of its file."""

    def decrypt(self, key_id: str, content: bytes) -> bytes | None:
        """The fragment in a file's content, or None if that is damaged or belongs to another key id."""

    def has_key(self, key_id: str) -> bool:
        """Whether the medium keeps a key for this fragment outside the fragment's file."""

    def destroy_key(self, key_id: str) -> None:
        """Destroys any key that `has_key` would find. It can be repeated."""


class FileSettings(Document):
    """What `store.json` records of a `FileMedium`."""

    name: Literal["file"] = "file"
    key_file: Label | None  # Absolute, or relative to the store's folder. None means a passphrase.
    salt: Hex32
    wrapped_key: Annotated[str, Field(pattern=r"^[0-9a-f]{80}$")]


class FileMedium:
    """The medium that keeps each fragment's key in the fragment's file, wrapped by the store key.

    The store key is in turn wrapped by a key that is derived from a passphrase or a key file.
    """

    name: MediumName = "file"

    def __init__(self, folder: Path, settings: FileSettings, passphrase: str | None) -> None:
        self._folder, self._settings, self._passphrase = folder, settings, passphrase

    @cached_property
    def _store_key(self) -> bytes:
        settings = self._settings
        unlocking = _unlocking_key(self._folder, settings.key_file, settings.salt, self._passphrase)
        try:
            return keywrap.aes_key_unwrap(unlocking, bytes.fromhex(settings.wrapped_key))
        except keywrap.InvalidUnwrap:
            secret = "key file" if settings.key_file else "passphrase"
            raise StoreError(f"the {secret} is not the one that the store was made with") from None

    @staticmethod
    def create(folder: Path, passphrase: str | None, key_file: Path | None) -> FileSettings:
        """Makes the store key, and returns the settings that hold it wrapped.

        A key file is made if it does not exist. With neither a passphrase nor a key file, one is made in the
        store's folder.
        """
        name, salt = None, os.urandom(32).hex()
        if passphrase is None:
            name = str(key_file.absolute()) if key_file else _OWN_KEY_FILE
            if not (folder / name).exists():
                disk.write_secret(folder / name, os.urandom(32))
        elif key_file:
            raise StoreError("a store takes a passphrase or a key file, not both")
        elif len(passphrase) not in PASSPHRASE_CHARACTERS:
            raise StoreError("a passphrase has 12 to 1024 characters")
        wrapped = keywrap.aes_key_wrap(_unlocking_key(folder, name, salt, passphrase), os.urandom(32))
        return FileSettings(key_file=name, salt=salt, wrapped_key=wrapped.hex())

    def unlock(self) -> None:
        _ = self._store_key

    def encrypt(self, key_id: str, fragment: bytes) -> bytes:
        key = os.urandom(32)
        ciphertext = AESGCM(key).encrypt(_NONCE, fragment, key_id.encode())
        return _VERSION + keywrap.aes_key_wrap(self._store_key, key) + ciphertext

    def decrypt(self, key_id: str, content: bytes) -> bytes | None:
        self.unlock()
        if not content.startswith(_VERSION) or len(content) < _WRAPPED_END:
            return None
        try:
            key = keywrap.aes_key_unwrap(self._store_key, content[len(_VERSION) : _WRAPPED_END])
            return AESGCM(key).decrypt(_NONCE, content[_WRAPPED_END:], key_id.encode())
        except (keywrap.InvalidUnwrap, InvalidTag):
            return None

    def has_key(self, key_id: str) -> bool:
        return False

    def destroy_key(self, key_id: str) -> None:
        """Does nothing: the key is destroyed when the fragment's file is overwritten."""


def _unlocking_key(folder: Path, key_file: str | None, salt: str, passphrase: str | None) -> bytes:
    """The key that wraps the store key, derived from the key file or else from the passphrase."""
    if key_file is None:
        if passphrase is None:
            raise StoreError("the store is locked, and needs its passphrase")
        # The second recommended option of RFC 9106.
        argon = Argon2id(salt=bytes.fromhex(salt), length=32, iterations=3, lanes=4, memory_cost=2**16)
        return argon.derive(passphrase.encode(errors="surrogateescape"))
    try:
        with (folder / key_file).open("rb") as file:  # It may be a link: mounted secrets often are.
            secret = file.read(KEY_FILE_BYTES.stop)
    except OSError as error:
        raise StoreError(f"its key file {key_file} cannot be read ({error.strerror})") from None
    if len(secret) not in KEY_FILE_BYTES:
        raise StoreError(f"its key file {key_file} must have 32 to 4096 random bytes")
    return HKDF(SHA256(), 32, bytes.fromhex(salt), b"cpod/store-key/v1").derive(secret)
