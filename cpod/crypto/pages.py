"""Key pages: up to 1,024 independent random data keys, which a KEK wraps together."""

import base64
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

from cpod.crypto.kek import Kek, WrappingKey

MAX_KEYS = 1024
_KEY_BYTES = 64  # AES-256-SIV takes two 256-bit keys.
_ERASED_KEY = bytes(_KEY_BYTES)
PAGE_ID_LENGTH = 12
_DIGITS = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_"
_SLOT_NAMES = [bytes((high, low)) for high in _DIGITS for low in _DIGITS][:MAX_KEYS]
_SLOTS = {name: slot for slot, name in enumerate(_SLOT_NAMES)}


@dataclass(frozen=True, slots=True)
class KeyPage:
    """A page of data keys, unwrapped.

    Each key lies in a slot. A key reference, which every token carries, is the page's id (12 characters)
    followed by the slot's name (2). An erased key's slot is all zeros.
    """

    id: bytes
    keys: bytes = field(repr=False)

    @classmethod
    def generate(cls, size: int) -> Self:
        return cls(base64.urlsafe_b64encode(secrets.token_bytes(9)), secrets.token_bytes(size * _KEY_BYTES))

    @classmethod
    def unwrap(cls, kek: Kek, page_id: bytes, wrapped: bytes) -> Self:
        return cls(page_id, kek.unwrap(wrapped, _context(page_id)))

    def wrap(self, kek: WrappingKey) -> bytes:
        return kek.wrap(self.keys, _context(self.id))

    def key_refs(self) -> list[bytes]:
        """The reference of every slot, erased or not."""
        return first_key_refs(self.id, len(self.keys) // _KEY_BYTES)

    def key(self, key_ref: bytes) -> bytes | None:
        """The data key, or None if the page has no such slot or the key has been erased."""
        key = self.keys[_slot(key_ref)]
        return key if key and key != _ERASED_KEY else None

    def without(self, key_refs: Iterable[bytes]) -> Self:
        """A copy of the page in which these keys are erased."""
        keys = bytearray(self.keys)
        for slot in map(_slot, key_refs):
            keys[slot] = bytes(len(keys[slot]))
        return type(self)(self.id, bytes(keys))


def _slot(key_ref: bytes) -> slice:
    """Where the key lies in a page's bytes. An unknown slot name gives a slice beyond the end of any page."""
    start = _SLOTS.get(key_ref[PAGE_ID_LENGTH:], MAX_KEYS) * _KEY_BYTES
    return slice(start, start + _KEY_BYTES)


def first_key_refs(page_id: bytes, count: int) -> list[bytes]:
    """The references of a page's first slots, in order."""
    return [page_id + name for name in _SLOT_NAMES[:count]]


def slots_up_to(key_ref: bytes) -> int:
    """How many slots a page has up to and including this key's. It is 0 if no page has such a slot."""
    return _SLOTS.get(key_ref[PAGE_ID_LENGTH:], -1) + 1


def page_of(key_ref: bytes) -> bytes:
    """The id of the page that has this key."""
    return key_ref[:PAGE_ID_LENGTH]


def _context(page_id: bytes) -> bytes:
    return b"cpod key page v1:" + page_id
