"""A generation's keyring: what is left of the key tree of every page that an earlier generation wrapped.

    keyring = 01 | length of the listing (4) | listing | the nodes, 32 bytes each, wrapped by the KEK
    listing = for each page: id (12) | tag of the KEK in its row (8) | count (2) | node numbers (2 each)

The listing is no secret. It shows which pages the keyring opens and which keys are erased, to a process that
has no key. The wrap's context has the listing's hash, so that the listing cannot be changed.
"""

import hashlib
import struct
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple, Self

from cpod.crypto.kek import InvalidWrap, Kek
from cpod.crypto.pages import key_refs_in, slots_of
from cpod.crypto.tree import LEAVES, NODE_BYTES, KeyTree, punctured_slots

_VERSION = b"\x01"
_LISTING_START = 5
_ENTRY_HEAD = struct.Struct(">12s8sH")
_CONTEXT = b"cpod keyring v1:"


class _Entry(NamedTuple):
    """One page of a keyring, still packed, since most pages are only passed on."""

    tag: bytes
    numbers: bytes
    nodes: bytes = b""


class KeyringListing:
    """The part of a keyring that can be read without its KEK."""

    def __init__(self, entries: dict[bytes, _Entry] | None = None) -> None:
        self._entries = entries or {}  # By page id.

    @staticmethod
    def read(content: bytes) -> "KeyringListing":
        """Reads a keyring's listing, which nothing here authenticates. Raises InvalidWrap."""
        return KeyringListing(_read_listing(_split(content)[0]))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, KeyringListing) and self._entries == other._entries

    def page_ids(self) -> set[str]:
        return {page_id.decode() for page_id in self._entries}

    def lists(self, page_id: str, key_id: str) -> bool:
        """Whether the keyring has the tree of this row. Another copy of the same page has another tree."""
        entry = self._entries.get(page_id.encode())
        return entry is not None and entry.tag == _tag(key_id)

    def punctured_keys(self, page_id: str) -> list[str]:
        """The references of a page's erased keys."""
        entry = self._entries.get(page_id.encode())
        slots = punctured_slots(_unpack(entry.numbers)) if entry else []
        return [key_ref.decode() for key_ref in key_refs_in(page_id.encode(), slots)]


class Keyring(KeyringListing):
    """A keyring in the clear. It exists only in memory."""

    @classmethod
    def unwrap(cls, kek: Kek, content: bytes) -> Self:
        """Raises InvalidWrap unless the keyring was made with this KEK, and for a sealed one, unlocked."""
        listing, wrapped = _split(content)
        nodes, start = kek.unwrap(wrapped, _context(kek, listing)), 0
        entries = _read_listing(listing)
        for page_id, (tag, numbers, _) in entries.items():
            end = start + len(numbers) // 2 * NODE_BYTES
            entries[page_id], start = _Entry(tag, numbers, nodes[start:end]), end
        return cls(entries)

    def wrap(self, kek: Kek) -> bytes:
        listing = b"".join(
            _ENTRY_HEAD.pack(page_id, entry.tag, len(entry.numbers) // 2) + entry.numbers
            for page_id, entry in self._entries.items()
        )
        nodes = b"".join(entry.nodes for entry in self._entries.values())
        return _VERSION + len(listing).to_bytes(4) + listing + kek.wrap(nodes, _context(kek, listing))

    def tree(self, page_id: str) -> KeyTree:
        entry = self._entries[page_id.encode()]
        return KeyTree(dict(zip(_unpack(entry.numbers), _pieces(entry.nodes), strict=True)))

    def add(self, page_id: str, key_id: str, tree: KeyTree) -> None:
        """Takes in the tree of a page whose row is under the KEK `key_id`."""
        self._entries[page_id.encode()] = _pack(_tag(key_id), tree)

    def puncture(self, page_id: str, key_refs: Iterable[bytes]) -> None:
        """Makes these keys of a page underivable. A page that the keyring lacks is passed over."""
        if entry := self._entries.get(page_id.encode()):
            tree = self.tree(page_id).punctured(slots_of(key_refs))
            self._entries[page_id.encode()] = _pack(entry.tag, tree)

    def drop(self, page_ids: Collection[str]) -> None:
        for page_id in page_ids:
            del self._entries[page_id.encode()]


def _split(content: bytes) -> tuple[bytes, bytes]:
    end = _LISTING_START + int.from_bytes(content[1:_LISTING_START])
    if not content.startswith(_VERSION) or end >= len(content):
        raise InvalidWrap
    return content[_LISTING_START:end], content[end:]


def _read_listing(listing: bytes) -> dict[bytes, _Entry]:
    entries, position = {}, 0
    while position + _ENTRY_HEAD.size <= len(listing):
        page_id, tag, count = _ENTRY_HEAD.unpack_from(listing, position)
        start = position + _ENTRY_HEAD.size
        position = start + 2 * count
        if not page_id.isascii():
            raise InvalidWrap
        entries[page_id] = _Entry(tag, listing[start:position])
    if position != len(listing):
        raise InvalidWrap
    return entries


def _pack(tag: bytes, tree: KeyTree) -> _Entry:
    numbers = sorted(tree.nodes)
    return _Entry(
        tag, struct.pack(f">{len(numbers)}H", *numbers), b"".join(tree.nodes[each] for each in numbers)
    )


def _unpack(packed: bytes) -> tuple[int, ...]:
    numbers = struct.unpack(f">{len(packed) // 2}H", packed)
    if numbers and not 0 < min(numbers) <= max(numbers) < 2 * LEAVES:
        raise InvalidWrap
    return numbers


def _pieces(nodes: bytes) -> Iterator[bytes]:
    return (nodes[start : start + NODE_BYTES] for start in range(0, len(nodes), NODE_BYTES))


def _tag(key_id: str) -> bytes:
    return bytes.fromhex(key_id[:16])


def _context(kek: Kek, listing: bytes) -> bytes:
    return _CONTEXT + hashlib.sha256(listing).digest() + kek.unlock_proof
