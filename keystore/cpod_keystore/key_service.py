"""What a store needs of a key service, and the checks of an address that the services share."""

import ipaddress
from collections.abc import Collection
from enum import Enum, auto
from typing import Protocol
from urllib.parse import SplitResult, parse_qsl, urlsplit

from cpod_keystore.protocol.store import StoreError

REQUEST_SECONDS = 2.0  # To connect, and again to answer. Most requests are made under the store's lock.


class ServiceError(StoreError):
    """The service did not do what was asked. It says nothing about whether a key exists."""


class Busy(ServiceError):
    """A refusal that may pass within moments, such as a rate limit."""


class Unreachable(ServiceError):
    """No answer came. Asking again at once would only keep the store locked."""


class KeyState(Enum):
    ALIVE = auto()  # It can be used, or someone could make it usable again.
    DESTROYED = auto()  # It is beyond recall, and the service shows that.
    ABSENT = auto()  # It was never made, or was lost in some other way.


class KeyService(Protocol):
    """A service that keeps named keys, which never leave it.

    It is made from its location, the part of its address after `NAME:`, without any request. Every method can
    be repeated, makes no retry of its own, and raises ServiceError with no credential in the text.

    A `reference` is whatever `create` returned. It is None where the fragment's file, which has it, is lost.
    """

    def __init__(self, location: str) -> None: ...

    def create(self, name: str) -> str:
        """Makes the key unless it exists, and returns a reference to it."""

    def encrypt(self, reference: str, secret: bytes) -> bytes: ...

    def decrypt(self, reference: str, ciphertext: bytes) -> bytes: ...

    def state(self, name: str, reference: str | None) -> KeyState: ...

    def destroy(self, name: str, reference: str | None) -> None:
        """Puts the key beyond recall, and leaves a record by which `state` can say so."""

    def discard(self, name: str) -> None:
        """Removes a key that never protected anything, and any record of it."""

    def write_note(self, name: str, number: int) -> None:
        """Keeps a number beside a key, where an older copy of the store can read it."""

    def read_note(self, name: str) -> int:
        """The number that was last written, which is the highest, or 0."""


def split_options(location: str, known: Collection[str]) -> tuple[str, dict[str, str]]:
    """A location's part before `?`, and the options after it. Others are refused, since they are saved."""
    where, _, query = location.partition("?")
    options = dict(parse_qsl(query, keep_blank_values=True))
    if not options.keys() <= set(known) or not all(options.values()):
        raise StoreError(f"this key service's options are {', '.join(known)}, and each needs a value")
    return where, options


def checked_url(text: str) -> SplitResult:
    """A service's URL, which has no credentials, and uses TLS unless it is on this machine."""
    try:
        url = urlsplit(text)
        host, _ = url.hostname, url.port
    except ValueError:
        raise StoreError("a key service's URL is not valid") from None
    if "@" in url.netloc or url.query or url.fragment:
        raise StoreError("a key service's URL is saved in the store's folder, so it takes no credentials")
    if not host or not (url.scheme == "https" or (url.scheme == "http" and _is_loopback(host))):
        raise StoreError("a key service's URL starts with https://, or with http:// on this machine")
    return url


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
