"""Key trees and keyrings, against an independent reading of their specification."""

import random

import pytest

from cpod.crypto.access import AccessKey
from cpod.crypto.kek import InvalidWrap, Kek
from cpod.crypto.keyring import Keyring, KeyringListing
from cpod.crypto.pages import KeyPage, TreePage, unwrap_tree
from cpod.crypto.tree import KeyTree, punctured_slots
from tests.support.key_thief import leaves_below, reachable_keys


@pytest.fixture(scope="module")
def keks():
    return Kek.generate(), Kek.generate("rsa-3072+ml-kem-768")


@pytest.mark.parametrize("seed", range(20))
def test_a_punctured_tree_derives_exactly_the_other_leaves(seed):
    chance = random.Random(seed)
    root = chance.randbytes(32)
    leaves, tree = dict(leaves_below(1, root, 1024)), KeyTree.from_seed(root)
    gone = set()
    for _ in range(3):
        slots = chance.sample(range(1024), chance.choice([0, 1, 2, 40, 1023, 1024]))
        tree, gone = tree.punctured(slots), gone | set(slots)
        left = {slot: leaf for slot, leaf in leaves.items() if slot not in gone}
        assert {slot: leaf for node in tree.nodes.items() for slot, leaf in leaves_below(*node, 1024)} == left
        assert all(tree.leaf(slot) == left.get(slot) for slot in chance.sample(range(1024), 1024))
        assert punctured_slots(tree.nodes) == sorted(gone)


def test_a_keyring_opens_all_but_the_punctured_keys_without_the_kek_that_made_the_pages(keks):
    old, new = keks
    keyring, rows, expected = Keyring(), [], {}
    for size in (1, 5, 1024):
        page = KeyPage.generate(size)
        wrapped, slots = page.wrap_in_tree(old)
        rows.append((page.id.decode(), wrapped, slots))
        keyring.add(page.id.decode(), old.id, unwrap_tree(old, page.id, wrapped))
        erased = page.key_refs()[::4]
        keyring.puncture(page.id.decode(), erased)
        expected |= {ref: {page.key(ref)} for ref in page.key_refs() if ref not in erased}
    content = keyring.wrap(new)
    assert reachable_keys([new], rows, [content]) == expected
    assert len(reachable_keys([old], rows, [])) == 1030

    opened = TreePage(page.id, slots, Keyring.unwrap(new, content).tree(page.id.decode()))
    assert [opened.key(ref) for ref in page.key_refs()] == list(
        map(page.without(erased).key, page.key_refs())
    )
    listing = KeyringListing.read(content)
    assert listing.punctured_keys(page.id.decode()) == [ref.decode() for ref in erased]
    assert listing.lists(page.id.decode(), old.id) and not listing.lists(page.id.decode(), new.id)


def test_a_damaged_or_moved_slot_is_neither_a_key_nor_an_erased_one(keks):
    page = KeyPage.generate(2)
    wrapped, slots = page.wrap_in_tree(keks[0])
    for bad in (slots[80:] + slots[:80], slots[:40], bytes(160)):
        opened = TreePage(page.id, bad, unwrap_tree(keks[0], page.id, wrapped))
        for key_ref in (*page.key_refs(), page.id + b"zz"):
            assert (opened.key(key_ref), opened.is_erased(key_ref)) == (None, False)


def test_any_change_to_a_keyring_is_refused(keks):
    keyring, chance = Keyring(), random.Random(0)
    keyring.add("A" * 12, keks[0].id, KeyTree.from_seed(bytes(32)).punctured([7]))
    content = keyring.wrap(keks[0])
    for position in [*range(60), *chance.sample(range(len(content)), 40)]:
        flipped = bytes([content[position] ^ 1 << chance.randrange(8)])
        for bad in (content[:position] + flipped + content[position + 1 :], content[:position]):
            with pytest.raises(InvalidWrap):
                Keyring.unwrap(keks[0], bad)
    with pytest.raises(InvalidWrap):
        Keyring.unwrap(keks[1], content)


def test_the_fragments_of_a_sealed_key_are_not_enough_to_plant_a_keyring(keks):
    sealed = keks[0].locked_by(AccessKey.generate().public)
    locked = Kek.from_wrapped(*sealed.to_wrapped())
    locked.unlock_proof = b""
    assert Keyring.unwrap(sealed, Keyring().wrap(sealed)) == Keyring()
    with pytest.raises(InvalidWrap):
        Keyring.unwrap(sealed, Keyring().wrap(locked))
