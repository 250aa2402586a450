"""The medium that keeps each fragment's key in a key service, so that the store's folder may be copied."""

import hashlib
import os
import random
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Literal, NamedTuple, TypeVar

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from pydantic import Field

from cpod_keystore.key_service import Busy, KeyState, ServiceError, Unreachable
from cpod_keystore.protocol.statements import Document, Label
from cpod_keystore.services import open_service

T = TypeVar("T")

LOCKED_RETRY_SECONDS = 1.0  # Proxies renew their leases under the same lock.
UNLOCKED_RETRY_SECONDS = 7.0  # A caller waits 10 s for a fragment to be placed.
REST_SECONDS = 3.0  # How long a service that did not answer is left alone.

_VERSION = b"\x03"
_NONCE = bytes(12)  # Each key encrypts one message.
_CHECKSUM_BYTES = 32
_MARKER = "marker"  # A key that encrypts nothing. Finding it shows that this is the store's own service.


class ServiceSettings(Document):
    """What `store.json` records of a `ServiceMedium`. `prefix` keeps apart stores that share a service."""

    name: Literal["service"] = "service"
    address: Label  # NAME:LOCATION, with no credential.
    prefix: Annotated[str, Field(pattern=r"^cpod-[0-9a-f]{16}$")]

    @property
    def service_name(self) -> str:
        return self.address.partition(":")[0]


class _Envelope(NamedTuple):
    """A fragment's file. The service sees only the random key that encrypts the fragment."""

    reference: str
    wrapped_key: bytes
    ciphertext: bytes

    def to_bytes(self, key_id: str) -> bytes:
        sized = (len(part).to_bytes(2) + part for part in (self.reference.encode(), self.wrapped_key))
        body = _VERSION + b"".join(sized) + self.ciphertext
        return body + _checksum(key_id, body)

    @classmethod
    def parse(cls, key_id: str, content: bytes) -> "_Envelope | None":
        body, checksum = content[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
        if not body.startswith(_VERSION) or checksum != _checksum(key_id, body):
            return None
        reference, rest = _take_sized(body[len(_VERSION) :])
        return cls(reference.decode(errors="replace"), *_take_sized(rest))


class ServiceMedium:
    """A `Medium` over any `KeyService`. It has the rules that hold for them all.

    A key counts as gone only if the service says so and still has the store's marker. Every other failure is
    an outage.
    """

    def __init__(self, settings: ServiceSettings) -> None:
        self.name = settings.service_name
        self._prefix = settings.prefix
        self._service = open_service(settings.address)
        self._resting: tuple[float, str] = (0.0, "")  # Until when, and why.

    @classmethod
    def create(cls, address: str) -> ServiceSettings:
        """Makes the marker key, and returns the settings.

        It also takes a trial key through its whole life, so that a missing permission shows now.
        """
        open_service(address)
        settings = ServiceSettings(address=address, prefix=f"cpod-{os.urandom(8).hex()}")
        medium = cls(settings)
        try:
            medium._patiently(lambda: medium._service.create(medium._name(_MARKER)))
            medium.prepare("trial")
            content = medium.encrypt("trial", b"trial")
            medium.write_note("trial", 1)
            medium.read_note("trial")
            if medium.decrypt("trial", content) != b"trial" or not medium.erase_key("trial", content):
                raise ServiceError("its key service failed a trial with one key")
            medium.destroy_key("trial")
        except BaseException:
            medium.remove_own_keys()
            raise
        return settings

    def remove_own_keys(self) -> None:
        """Removes what `create` made, as far as it can, for a store that will never be used."""
        for name in ("trial", _MARKER):
            with suppress(ServiceError):
                self._briefly(self._service.discard, self._name(name))

    def unlock(self) -> None:
        self._briefly(self._require_marker)

    def prepare(self, key_id: str) -> None:
        """Makes a fragment's key. It may wait out a rate limit, so call it without the store's lock."""
        self._patiently(self._require_marker)
        self._patiently(lambda: self._service.encrypt(self._service.create(self._name(key_id)), bytes(32)))

    def encrypt(self, key_id: str, fragment: bytes) -> bytes:
        reference, key = self._briefly(self._service.create, self._name(key_id)), os.urandom(32)
        wrapped = self._briefly(self._service.encrypt, reference, key)
        if self._briefly(self._service.decrypt, reference, wrapped) != key:
            raise ServiceError("its key service does not decrypt what it encrypted")
        ciphertext = AESGCM(key).encrypt(_NONCE, fragment, key_id.encode())
        return _Envelope(reference, wrapped, ciphertext).to_bytes(key_id)

    def decrypt(self, key_id: str, content: bytes) -> bytes | None:
        envelope = _Envelope.parse(key_id, content)
        if envelope is None:
            return None

        def unwrap() -> bytes | None:
            try:
                return self._service.decrypt(envelope.reference, envelope.wrapped_key)
            except Unreachable:
                raise
            except ServiceError:
                if self._state(key_id, envelope.reference) is KeyState.ALIVE:
                    raise
                return None

        key = self._briefly(unwrap)
        try:
            return None if key is None else AESGCM(key).decrypt(_NONCE, envelope.ciphertext, key_id.encode())
        except (InvalidTag, ValueError):
            raise ServiceError("its key service does not decrypt what it encrypted") from None

    def has_key(self, key_id: str) -> bool:
        return self._briefly(self._state, key_id, None) is KeyState.ALIVE

    def was_destroyed(self, key_id: str, content: bytes) -> bool:
        """Whether the service shows that the key is beyond recall. `content` may be damaged or empty."""
        return self._briefly(self._state, key_id, _reference_in(key_id, content)) is KeyState.DESTROYED

    def erase_key(self, key_id: str, content: bytes) -> bool:
        """Destroys the key of a fragment that was placed, and returns whether that can be attested."""
        reference = _reference_in(key_id, content)

        def erase() -> bool:
            self._require_marker()
            self._service.destroy(self._name(key_id), reference)
            state = self._state(key_id, reference)
            if state is KeyState.ALIVE:
                raise Busy("its key service still has the key that it was told to destroy")
            return state is KeyState.DESTROYED

        return self._briefly(erase)

    def destroy_key(self, key_id: str) -> None:
        """Removes the key of a placement that failed, and leaves no record."""
        self.unlock()
        self._briefly(self._service.discard, self._name(key_id))

    def write_note(self, key_id: str, number: int) -> None:
        self.unlock()
        self._briefly(self._service.write_note, self._name(key_id), number)

    def read_note(self, key_id: str) -> int:
        self.unlock()
        return self._briefly(self._service.read_note, self._name(key_id))

    def _state(self, key_id: str, reference: str | None) -> KeyState:
        state = self._service.state(self._name(key_id), reference)
        if state is not KeyState.ALIVE:
            self._require_marker()  # Another server, mount or account has none of the keys either.
        return state

    def _require_marker(self) -> None:
        if self._service.state(self._name(_MARKER), None) is not KeyState.ALIVE:
            raise Busy(
                f"its key service lacks the key {self._name(_MARKER)}, so it is not the one that the store "
                "was made with. Check its address and credentials"
            )

    def _name(self, key_id: str) -> str:
        return f"{self._prefix}-{key_id}"

    def _briefly(self, work: Callable[..., T], *arguments: object) -> T:
        return self._retry(lambda: work(*arguments), LOCKED_RETRY_SECONDS)

    def _patiently(self, work: Callable[[], T]) -> T:
        return self._retry(work, UNLOCKED_RETRY_SECONDS)

    def _retry(self, work: Callable[[], T], seconds: float) -> T:
        """Runs `work`, and again for at most `seconds` while the service is busy."""
        until, reason = self._resting
        if time.monotonic() < until:
            raise Unreachable(reason)
        deadline, longest_pause = time.monotonic() + seconds, 0.1
        while True:
            try:
                return work()
            except Unreachable as error:
                self._resting = time.monotonic() + REST_SECONDS, str(error)
                raise
            except Busy:
                # The pause is random, so that stores which share a rate limit take turns.
                pause = random.uniform(longest_pause / 2, longest_pause)  # noqa: S311
                if time.monotonic() + pause > deadline:
                    raise
                time.sleep(pause)
                longest_pause = min(2 * longest_pause, 0.8)
            except (KeyError, TypeError, ValueError) as error:
                raise ServiceError(
                    f"its key service's answer made no sense ({type(error).__name__})"
                ) from None


def _reference_in(key_id: str, content: bytes) -> str | None:
    envelope = _Envelope.parse(key_id, content)
    return envelope.reference if envelope else None


def _take_sized(content: bytes) -> tuple[bytes, bytes]:
    end = 2 + int.from_bytes(content[:2])
    return content[2:end], content[end:]


def _checksum(key_id: str, content: bytes) -> bytes:
    return hashlib.sha256(key_id.encode() + content).digest()
