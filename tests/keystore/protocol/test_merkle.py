import hashlib

import pytest

from cpod_keystore.protocol.merkle import MerkleTree, is_consistent, is_leaf_included, leaf_hash


def rfc_6962_root(entries):
    if len(entries) < 2:
        return hashlib.sha256(b"\0" + entries[0] if entries else b"").digest()
    split = 1 << (len(entries) - 1).bit_length() - 1
    return hashlib.sha256(b"\1" + rfc_6962_root(entries[:split]) + rfc_6962_root(entries[split:])).digest()


def test_the_certificate_transparency_reference_tree():
    leaves = [
        "",
        "00",
        "10",
        "2021",
        "3031",
        "40414243",
        "5051525354555657",
        "606162636465666768696a6b6c6d6e6f",
    ]
    root = MerkleTree(leaf_hash(bytes.fromhex(leaf)) for leaf in leaves).root
    assert root.hex() == "5dc9da79a70659a9ad559cb701ded9a2ab9d823aad2f4960cfe370eff4604328"


@pytest.mark.parametrize("size", [*range(10), 15, 16, 17, 33])
def test_a_path_proves_its_own_entry_and_position_only(size):
    entries = [bytes([number]) for number in range(size)]
    tree = MerkleTree(map(leaf_hash, entries))
    assert tree.root == rfc_6962_root(entries)
    for position, entry in enumerate(entries):
        path = tree.path(position)
        assert [
            at for at in range(-1, size + 2) if is_leaf_included(leaf_hash(entry), at, path, size, tree.root)
        ] == [position]
        assert not is_leaf_included(leaf_hash(b"other"), position, path, size, tree.root)
        assert not is_leaf_included(leaf_hash(entry), position, [*path, tree.root], size, tree.root)
        assert not path or not is_leaf_included(leaf_hash(entry), position, path[:-1], size, tree.root)


def rfc_6962_subproof(earlier, entries, is_whole=True):
    if earlier == len(entries):
        return [] if is_whole else [rfc_6962_root(entries)]
    split = 1 << (len(entries) - 1).bit_length() - 1
    left, right = entries[:split], entries[split:]
    if earlier <= split:
        return [*rfc_6962_subproof(earlier, left, is_whole), rfc_6962_root(right)]
    return [*rfc_6962_subproof(earlier - split, right, False), rfc_6962_root(left)]


@pytest.mark.parametrize("size", [*range(1, 10), 15, 16, 17, 33])
def test_a_consistency_proof_is_the_rfcs_and_fits_no_other_history(size):
    entries = [bytes([number]) for number in range(size)]
    tree = MerkleTree(map(leaf_hash, entries))
    for earlier in range(1, size + 1):
        path, root = tree.consistency(earlier), rfc_6962_root(entries[:earlier])
        assert path == rfc_6962_subproof(earlier, entries)
        assert is_consistent(earlier, root, path, size, tree.root)
        assert not is_consistent(
            earlier, rfc_6962_root([b"other", *entries[1:earlier]]), path, size, tree.root
        )
        assert not is_consistent(earlier, root, path, size, leaf_hash(b"other"))
        assert not is_consistent(earlier, root, [*path, root], size, tree.root)
        assert not path or not is_consistent(earlier, root, path[:-1], size, tree.root)
