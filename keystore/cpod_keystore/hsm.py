"""The medium that keeps each fragment's key in a PKCS#11 token, which it never leaves."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, TypeVar

from pydantic import Field

from cpod_keystore.protocol.formats import MediumName
from cpod_keystore.protocol.statements import Document, Label, MalformedDocument
from cpod_keystore.protocol.store import StoreError

if TYPE_CHECKING:
    from cpod_keystore.cryptoki import Hsm, HsmSession

T = TypeVar("T")

PIN_CHARACTERS = range(1, 256)

_VERSION = b"\x02"
_NONCE_END = len(_VERSION) + 12
_CHECKSUM_BYTES = 32
_MARKER = "marker"


@dataclass(frozen=True)
class HsmChoice:
    module: Path
    label: str


class HsmSettings(Document):
    name: Literal["pkcs11"] = "pkcs11"
    module: Label
    token: Label
    prefix: Annotated[str, Field(pattern=r"^cpod-[0-9a-f]{16}$")]  # Of its keys' labels: tokens are shared.


class HsmMedium:
    name: MediumName = "pkcs11"

    def __init__(self, settings: HsmSettings, pin: str | None) -> None:
        self._settings = settings
        self._token = _token(settings, pin)

    @classmethod
    def create(cls, choice: HsmChoice, pin: str | None) -> HsmSettings:
        """Tries a key's whole life first, so that a token that cannot do it is refused before it matters."""
        where = {"module": str(choice.module.absolute()), "token": choice.label}
        try:
            settings = HsmSettings.from_dict(
                where | {"name": cls.name, "prefix": f"cpod-{os.urandom(8).hex()}"}
            )
        except MalformedDocument:
            raise StoreError(
                "a module's path and a token's label have 1 to 1024 printable characters"
            ) from None
        medium = cls(settings, pin)
        medium._token.use(lambda keys: keys.generate(medium._label(_MARKER)))
        try:
            medium.seal("trial", os.urandom(4096))
        finally:
            medium.erase("trial")
        return settings

    def unlock(self) -> None:
        self._token.use(self._require_marker)

    def seal(self, key_id: str, fragment: bytes) -> bytes:
        nonce, context, label = os.urandom(12), key_id.encode(), self._label(key_id)

        def encrypt(keys: "HsmSession") -> bytes:
            # A key that a crash left is used again: placing a fragment never destroys anything.
            key = (keys.find(label) or [keys.generate(label)])[0]
            if not key.is_confined():
                raise StoreError("its token would let the fragment's key be read out")
            ciphertext = key.encrypt(nonce, fragment, context)
            if key.decrypt(nonce, ciphertext, context) != fragment:
                raise StoreError("its token does not decrypt what it encrypted")
            return ciphertext

        content = _VERSION + nonce + self._use(encrypt)
        return content + _checksum(key_id, content)

    def unseal(self, key_id: str, sealed: bytes) -> bytes | None:
        # Tokens report a bad tag and a fault of their own alike, so the checksum tells damage from an outage.
        content, checksum = sealed[:-_CHECKSUM_BYTES], sealed[-_CHECKSUM_BYTES:]
        if not content.startswith(_VERSION) or checksum != _checksum(key_id, content):
            return None
        nonce, ciphertext = content[len(_VERSION) : _NONCE_END], content[_NONCE_END:]

        def decrypt(keys: "HsmSession") -> bytes | None:
            found = keys.find(self._label(key_id))
            return found[0].decrypt(nonce, ciphertext, key_id.encode()) if found else None

        return self._use(decrypt)

    def has_key(self, key_id: str) -> bool:
        return self._use(lambda keys: bool(keys.find(self._label(key_id))))

    def erase(self, key_id: str) -> None:
        def destroy(keys: "HsmSession") -> None:
            for key in keys.find(self._label(key_id)):
                key.destroy()

        self._use(destroy)
        if self.has_key(key_id):
            raise StoreError("its token still has the key that it was told to destroy")

    def _use(self, work: Callable[["HsmSession"], T]) -> T:
        """Another token, a wiped one and a lapsed login all find no key, as if it had been destroyed.

        So an answer counts only if the store's marker key is in sight both before and after it.
        """

        def checked(keys: "HsmSession") -> T:
            self._require_marker(keys)
            result = work(keys)
            self._require_marker(keys)
            return result

        return self._token.use(checked)

    def _require_marker(self, keys: "HsmSession") -> None:
        if not keys.find(self._label(_MARKER)):
            raise StoreError(
                f"the token {self._settings.token} lacks the key {self._label(_MARKER)}, so it is not "
                "the one that the store was made with. Connect that one"
            )

    def _label(self, name: str) -> str:
        return f"{self._settings.prefix}-{name}"


def _checksum(key_id: str, content: bytes) -> bytes:
    return hashlib.sha256(key_id.encode() + content).digest()


def _token(settings: HsmSettings, pin: str | None) -> "Hsm":
    if pin is None:
        raise StoreError("the store is locked, and needs its token's PIN")
    if len(pin) not in PIN_CHARACTERS or not pin.isprintable():
        raise StoreError("a PIN has 1 to 255 printable characters")
    try:
        from cpod_keystore.cryptoki import Hsm
    except ImportError:
        raise StoreError("a token needs python-pkcs11. Install cpod with its extra: cpod[pkcs11]") from None
    return Hsm(settings.module, settings.token, pin)
