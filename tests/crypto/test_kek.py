import itertools
import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpod.crypto import fragments
from cpod.crypto.kek import InvalidWrap, Kek
from cpod_keystore.formats import commitment_to
from tests.support.custody import ready_kek

VECTOR = Path(__file__).parents[1] / "vectors" / "kek-v1.json"


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.binary(max_size=2000), st.binary(max_size=50))
def test_a_wrap_opens_in_its_own_context_only(plaintext, context):
    kek = ready_kek(1)
    blob = kek.wrap(plaintext, context)
    assert kek.unwrap(blob, context) == plaintext
    with pytest.raises(InvalidWrap):
        kek.unwrap(blob, context + b"x")


def test_every_damaged_wrap_raises_the_same_bare_error_without_reaching_rsa():
    kek = Kek.unseal(*ready_kek(1).seal())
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


def test_frozen_fragments_open_a_frozen_wrap():
    vector = json.loads(VECTOR.read_text())
    parts = [bytes.fromhex(part) for part in vector["fragments"]]
    kek = fragments.combine(parts)
    assert [commitment_to(part) for part in parts] == vector["commitments"]
    assert kek.id == vector["key_id"]
    assert (
        kek.unwrap(bytes.fromhex(vector["wrap"]), vector["context"].encode()) == vector["plaintext"].encode()
    )
