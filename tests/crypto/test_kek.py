import hashlib
import itertools
import json

import pytest
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from hypothesis import given, settings
from hypothesis import strategies as st

from cpod.crypto import fragments
from cpod.crypto.kek import ALGORITHM, HYBRID, InvalidWrap, Kek
from cpod_keystore.protocol.formats import commitment_to
from tests.support.paths import ROOT
from tests.support.vault import ready_kek

VECTORS = ROOT / "tests/vectors"


@pytest.fixture(scope="module")
def hybrid():
    return Kek.generate(HYBRID)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.binary(max_size=2000), st.binary(max_size=50))
def test_a_wrap_unwraps_in_its_own_context_only(plaintext, context):
    kek = ready_kek(1)
    blob = kek.wrap(plaintext, context)
    assert kek.unwrap(blob, context) == plaintext
    with pytest.raises(InvalidWrap):
        kek.unwrap(blob, context + b"x")


def test_every_damaged_wrap_raises_the_same_bare_error_without_reaching_rsa():
    kek = Kek.from_wrapped(*ready_kek(1).to_wrapped())
    blob = kek.wrap(b"page", b"context")
    kek._private_key = None
    flipped = [blob[:at] + bytes([blob[at] ^ 1]) + blob[at + 1 :] for at in range(len(blob))]
    for damaged in [*flipped, *(blob[:at] for at in range(len(blob))), blob + b"\0"]:
        with pytest.raises(InvalidWrap) as caught:
            kek.unwrap(damaged, b"context")
        assert caught.value.args == ()


def test_the_rsa_key_alone_cannot_make_a_wrap():
    kek = ready_kek(1)
    with pytest.raises(InvalidWrap):
        kek.unwrap(Kek(kek._private_key, bytes(32)).wrap(b"planted", b""), b"")


@pytest.mark.parametrize(("k", "n"), [(2, 2), (3, 5), (5, 6)])
def test_any_k_fragments_give_the_key_and_fewer_do_not(k, n):
    kek = ready_kek(1)
    parts = fragments.split(kek, k, n)
    blob = kek.wrap(b"page", b"")
    for chosen in itertools.combinations(parts, k):
        assert fragments.combine(chosen).unwrap(blob, b"") == b"page"
    for chosen in [*itertools.combinations(parts, k - 1), [parts[0]] * k, [], [b"\1"] * k]:
        with pytest.raises(InvalidWrap):
            fragments.combine(chosen)


def test_a_hybrid_key_survives_splitting_and_refuses_damage(hybrid):
    again = fragments.combine(fragments.split(hybrid, 2, 3)[1:])
    blob = hybrid.wrap(b"page", b"context")
    assert (again.id, again.algorithm, again.unwrap(blob, b"context")) == (hybrid.id, HYBRID, b"page")
    for at in range(len(blob)):
        with pytest.raises(InvalidWrap):
            again.unwrap(blob[:at] + bytes([blob[at] ^ 1]) + blob[at + 1 :], b"context")


def test_a_hybrid_wrap_needs_both_secrets(hybrid):
    blob = hybrid.wrap(b"page", b"")
    head, ciphertext = blob[:1473], blob[1473:-32]
    by_rsa = hybrid._private_key.decrypt(
        head[1:385], padding.OAEP(padding.MGF1(hashes.SHA256()), hashes.SHA256(), None)
    )
    by_kem = hybrid._kem_key.decapsulate(head[385:])

    def derive(secrets):
        info = b"cpod/kek-hybrid/v1" + bytes.fromhex(hybrid.id) + hashlib.sha256(head).digest()
        return HKDF(hashes.SHA256(), 32, None, info).derive(secrets)

    assert AESGCM(derive(by_kem + by_rsa)).decrypt(bytes(12), ciphertext, b"") == b"page"
    for key in (by_rsa, by_kem, derive(by_kem + bytes(32)), derive(bytes(32) + by_rsa)):
        with pytest.raises(InvalidTag):
            AESGCM(key).decrypt(bytes(12), ciphertext, b"")


def test_a_hybrid_key_takes_no_wrap_by_rsa_alone(hybrid):
    halved = Kek(hybrid._private_key, hybrid._secret)
    assert halved.id != hybrid.id
    with pytest.raises(InvalidWrap):
        hybrid.unwrap(halved.wrap(b"page", b""), b"")


def test_an_unknown_algorithm_is_refused():
    with pytest.raises(ValueError, match="ml-kem-768"):
        Kek.generate("rsa-1024")


@pytest.mark.parametrize(("name", "algorithm"), [("kek-v1.json", ALGORITHM), ("kek-hybrid-v2.json", HYBRID)])
def test_frozen_fragments_unwrap_a_frozen_wrap(name, algorithm):
    vector = json.loads((VECTORS / name).read_text())
    parts = [bytes.fromhex(part) for part in vector["fragments"]]
    kek = fragments.combine(parts)
    assert [commitment_to(part) for part in parts] == vector["commitments"]
    assert (kek.id, kek.algorithm) == (vector["key_id"], algorithm)
    assert (
        kek.unwrap(bytes.fromhex(vector["wrap"]), vector["context"].encode()) == vector["plaintext"].encode()
    )
