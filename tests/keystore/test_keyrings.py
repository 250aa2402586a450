"""What one store does with keyrings."""

import base64
import hashlib
import random

import pytest

from cpod_keystore.protocol.formats import MAX_KEYRING_BYTES, KeyringHeader, Order
from cpod_keystore.protocol.statements import time_of
from cpod_keystore.protocol.store import KEYRING_CHUNK_BYTES, StoreError
from tests.support.stocked import DEPLOYMENT, KEY, START, STRANGER, Stocked

SECOND, THIRD, ELSEWHERE = "cd" * 32, "ef" * 32, "12" * 32


@pytest.fixture
def one(tmp_path):
    store = Stocked(tmp_path / "one")
    for key_id in (SECOND, THIRD):
        store.put(store.next_generation(key_id))
    return store


def header(key_id, sequence, content=b"keyring", signer=DEPLOYMENT, **changes):
    digest = hashlib.sha256(content).hexdigest()
    fields = {"policy_id": "p", "keyring": digest, "recipients": None, "size": len(content), "sha256": digest}
    return KeyringHeader(key_id=key_id, sequence=sequence, **fields | changes).signed(signer).to_dict()


def put(one, header, content=b"keyring", offset=0):
    one.store.put_keyring(header, offset, base64.b64encode(content).decode())


def known(one):
    return [(each["header"]["key_id"], each["has_content"]) for each in one.store.keyrings(["p", "other"])]


def retire(one, key_id, successor):
    manifest = one.next_generation(key_id)
    order = Order(policy_id="p", reason="rotation", manifests=(manifest.digest(),), ordered_at=time_of(START))
    return one.store.retire(manifest.to_dict(), order.signed(DEPLOYMENT).to_dict(), successor)


def test_a_large_keyring_travels_in_pieces_and_each_call_can_be_repeated(one):
    content = random.Random(0).randbytes(2 * KEYRING_CHUNK_BYTES + 5)
    signed, offsets = header(SECOND, 1, content), range(0, len(content), KEYRING_CHUNK_BYTES)
    with pytest.raises(StoreError, match="earlier piece"):
        put(one, signed, content[-5:], offsets[-1])
    for offset in offsets:
        assert known(one) == []
        for _ in range(2):
            put(one, signed, content[offset : offset + KEYRING_CHUNK_BYTES], offset)
    assert known(one) == [(SECOND, True)]
    assert b"".join(base64.b64decode(one.store.get_keyring(signed, offset)) for offset in offsets) == content
    assert all(path.stat().st_mode & 0o077 == 0 for path in one.folder.rglob("*"))


@pytest.mark.parametrize(
    ("signed", "content", "offset", "reason"),
    [
        (header(SECOND, 1, signer=STRANGER), b"keyring", 0, "not signed"),
        (header(ELSEWHERE, 1), b"keyring", 0, "not placed here"),
        (header(SECOND, 1), b"KEYRING", 0, "does not match"),
        (header(SECOND, 1), b"keyrings", 0, "does not fit"),
        (header(SECOND, 1), b"k", -1, "does not fit"),
        (header(SECOND, 1) | {"size": MAX_KEYRING_BYTES + 1}, b"k", 0, "malformed"),
    ],
)
def test_a_bad_keyring_is_refused_and_changes_nothing(one, signed, content, offset, reason):
    with pytest.raises(StoreError, match=reason):
        put(one, signed, content, offset)
    assert known(one) == []


def test_only_a_newer_keyring_is_taken_and_only_one_under_each_key(one):
    put(one, header(SECOND, 2))
    for sequence in (1, 2):
        with pytest.raises(StoreError, match="newer keyring"):
            put(one, header(THIRD, sequence))
    with pytest.raises(StoreError, match="same key"):
        put(one, header(SECOND, 3, b"another"), b"another")
    same_keyring = header(SECOND, 2)["keyring"]
    put(one, header(SECOND, 2, b"new recipients", keyring=same_keyring), b"new recipients")
    put(one, header(THIRD, 3, b"next"), b"next")
    assert sorted(file.read_bytes() for file in one.folder.rglob("*.content")) == [b"new recipients", b"next"]


def test_an_overtaken_rotation_destroys_nothing(one):
    put(one, header(SECOND, 1))
    put(one, header(THIRD, 2, b"next"), b"next")
    for key_id in (KEY, THIRD):
        with pytest.raises(StoreError, match="newer keyring"):
            retire(one, key_id, header(SECOND, 1))
    for successor in (
        header(KEY, 9),
        header(ELSEWHERE, 9, policy_id="other"),
        header(ELSEWHERE, 9, signer=STRANGER),
    ):
        with pytest.raises(StoreError, match=r"does not replace|not signed"):
            retire(one, KEY, successor)
    assert [one.holding(key_id) for key_id in (KEY, SECOND, THIRD)] == ["held"] * 3


def test_a_store_outside_the_new_key_learns_its_sequence_from_the_order(one):
    put(one, header(SECOND, 1))
    assert retire(one, SECOND, header(ELSEWHERE, 5))["key_id"] == SECOND
    assert known(one) == [(ELSEWHERE, False)]
    with pytest.raises(StoreError, match="newer keyring"):
        put(one, header(THIRD, 4))
    with pytest.raises(StoreError, match="destroyed here"):
        put(one, header(SECOND, 6))


def test_a_revocation_takes_the_newest_keyring_too(one):
    put(one, header(KEY, 1))
    one.destroy()
    assert known(one) == [(KEY, False)]
    assert not list(one.folder.rglob("*.content"))
