"""The medium that keeps each fragment's key in an HSM, which the key never leaves."""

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
_MARKER = "marker"  # A key that encrypts nothing. Finding it shows that this is the store's own HSM.


@dataclass(frozen=True)
class HsmChoice:
    """The HSM that a custodian picks for a new store: its PKCS#11 module and its label."""

    module: Path
    label: str


class HsmSettings(Document):
    """What `store.json` records of an `HsmMedium`.

    `token` is the HSM's label. `prefix` keeps apart the keys of stores that share an HSM.
    """

    name: Literal["pkcs11"] = "pkcs11"
    module: Label
    token: Label
    prefix: Annotated[str, Field(pattern=r"^cpod-[0-9a-f]{16}$")]  # Starts the label of each of its keys.


class HsmMedium:
    """A `Medium` whose destruction of a key also makes every copy of the fragment's file useless."""

    name: MediumName = "pkcs11"

    def __init__(self, settings: HsmSettings, pin: str | None) -> None:
        self._settings = settings
        self._hsm = _connect(settings, pin)

    @classmethod
    def create(cls, choice: HsmChoice, pin: str | None) -> HsmSettings:
        """Makes the marker key, and returns the settings.

        It also makes, uses and destroys a trial key, so that an HSM which cannot do all that is found out
        before it has a fragment.
        """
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
        medium._hsm.use(lambda session: session.generate(medium._label(_MARKER)))
        try:
            medium.encrypt("trial", os.urandom(4096))
        finally:
            medium.destroy_key("trial")
        return settings

    def unlock(self) -> None:
        self._hsm.use(self._require_marker)

    def encrypt(self, key_id: str, fragment: bytes) -> bytes:
        nonce, context, label = os.urandom(12), key_id.encode(), self._label(key_id)

        def encrypt_in(session: "HsmSession") -> bytes:
            # A key left by an attempt that crashed is used again, so that placing never destroys anything.
            key = (session.find(label) or [session.generate(label)])[0]
            if not key.is_unextractable():
                raise StoreError("its token would let the fragment's key be read out")
            ciphertext = key.encrypt(nonce, fragment, context)
            if key.decrypt(nonce, ciphertext, context) != fragment:
                raise StoreError("its token does not decrypt what it encrypted")
            return ciphertext

        content = _VERSION + nonce + self._use(encrypt_in)
        return content + _checksum(key_id, content)

    def decrypt(self, key_id: str, content: bytes) -> bytes | None:
        # HSMs report a bad tag and a fault of their own alike, so the checksum tells damage from an outage.
        body, checksum = content[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
        if not body.startswith(_VERSION) or checksum != _checksum(key_id, body):
            return None
        nonce, ciphertext = body[len(_VERSION) : _NONCE_END], body[_NONCE_END:]

        def decrypt_in(session: "HsmSession") -> bytes | None:
            found = session.find(self._label(key_id))
            return found[0].decrypt(nonce, ciphertext, key_id.encode()) if found else None

        return self._use(decrypt_in)

    def has_key(self, key_id: str) -> bool:
        return self._use(lambda session: bool(session.find(self._label(key_id))))

    def destroy_key(self, key_id: str) -> None:
        def destroy_in(session: "HsmSession") -> None:
            for key in session.find(self._label(key_id)):
                key.destroy()

        self._use(destroy_in)
        if self.has_key(key_id):
            raise StoreError("its token still has the key that it was told to destroy")

    def _use(self, work: Callable[["HsmSession"], T]) -> T:
        """Runs `work`, and accepts its result only if the marker key is found both before and after.

        The wrong HSM, a wiped one and an expired login all find no key, just as if the key had been
        destroyed.
        """

        def checked(session: "HsmSession") -> T:
            self._require_marker(session)
            result = work(session)
            self._require_marker(session)
            return result

        return self._hsm.use(checked)

    def _require_marker(self, session: "HsmSession") -> None:
        if not session.find(self._label(_MARKER)):
            raise StoreError(
                f"the token {self._settings.token} lacks the key {self._label(_MARKER)}, so it is not "
                "the one that the store was made with. Connect that one"
            )

    def _label(self, name: str) -> str:
        return f"{self._settings.prefix}-{name}"


def _checksum(key_id: str, content: bytes) -> bytes:
    return hashlib.sha256(key_id.encode() + content).digest()


def _connect(settings: HsmSettings, pin: str | None) -> "Hsm":
    if pin is None:
        raise StoreError("the store is locked, and needs its token's PIN")
    if len(pin) not in PIN_CHARACTERS or not pin.isprintable():
        raise StoreError("a PIN has 1 to 255 printable characters")
    try:
        from cpod_keystore.cryptoki import Hsm
    except ImportError:
        raise StoreError("a token needs python-pkcs11. Install cpod with its extra: cpod[pkcs11]") from None
    return Hsm(settings.module, settings.token, pin)
