"""Finds every data key that some stored bytes give with some KEKs. It is written from docs/spec/formats.md.

It shares no code with cpod's key tree, and trusts no row: it tries each KEK on each wrap, and each node of a
page's tree on each copy of that page.
"""

import hashlib
import hmac
import struct
from collections import defaultdict
from contextlib import suppress

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from cpod.crypto.kek import InvalidWrap

DIGITS = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_"


def keyrings_at_stores(folder):
    """The keyrings that the stores in a folder have now."""
    found = set()
    for file in folder.rglob("*.content"):
        with suppress(FileNotFoundError):
            found.add(file.read_bytes().partition(b"\n")[2])
    return found


def reachable_keys(keks, pages, keyrings):
    """The data keys by key reference. `pages` are rows of id, wrapped and slots."""
    keys, nodes = defaultdict(set), defaultdict(set)
    for kek in keks:
        for page_id, wrapped, _ in pages:
            name = page_id.encode()
            with suppress(InvalidWrap):
                flat = kek.unwrap(wrapped, b"cpod key page v1:" + name)
                for slot in range(len(flat) // 64):
                    keys[key_ref(name, slot)].add(flat[64 * slot : 64 * slot + 64])
            with suppress(InvalidWrap):
                nodes[name].add((1, kek.unwrap(wrapped, b"cpod page seed v1:" + name)))
        for keyring in keyrings:
            with suppress(InvalidWrap):
                for name, number, node in nodes_in(kek, keyring):
                    nodes[name].add((number, node))
    for page_id, _, slots in pages:
        name, size = page_id.encode(), len(slots or b"") // 80
        for slot, leaf in {each for node in nodes[name] for each in leaves_below(*node, size)}:
            with suppress(InvalidTag):
                wrapped = slots[80 * slot : 80 * slot + 80]
                keys[key_ref(name, slot)].add(AESGCM(leaf).decrypt(bytes(12), wrapped, key_ref(name, slot)))
    return {ref: found - {bytes(64)} for ref, found in keys.items()}


def key_ref(page_id, slot):
    return page_id + bytes((DIGITS[slot // 64], DIGITS[slot % 64]))


def nodes_in(kek, keyring):
    end = 5 + int.from_bytes(keyring[1:5])
    listing = keyring[5:end]
    secret = kek.unwrap(
        keyring[end:], b"cpod keyring v1:" + hashlib.sha256(listing).digest() + kek.unlock_proof
    )
    while listing:
        count = int.from_bytes(listing[20:22])
        for number in struct.unpack(f">{count}H", listing[22 : 22 + 2 * count]):
            yield listing[:12], number, secret[:32]
            secret = secret[32:]
        listing = listing[22 + 2 * count :]


def leaves_below(number, node, size):
    """Each of a page's first `size` slots that lies below a node, with its leaf."""
    if (number << (11 - number.bit_length())) - 1024 >= size:
        return
    if number >= 1024:
        yield number - 1024, node
        return
    children = hmac.digest(node, b"cpod key tree v1", "sha512")
    yield from leaves_below(2 * number, children[:32], size)
    yield from leaves_below(2 * number + 1, children[32:], size)
