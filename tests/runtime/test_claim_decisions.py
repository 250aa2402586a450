"""What a writer does about another's claim on the same value."""

import pytest

from cpod.catalog.claims import Claim, StoredClaim
from cpod.runtime.encrypt import ClaimConflict, RecordKey, ValueToEncrypt, _adopt_shared_keys
from cpod.runtime.write_set import ClaimDecision, decide_claim

REPLACE, JOIN, CONFLICT = ClaimDecision.REPLACE, ClaimDecision.JOIN, ClaimDecision.CONFLICT
OWN = Claim(b"label", "kek", "own key", "own token", "own nonce", is_shared=True, expires_ms=1)


def stored(*, is_live=True, is_shared=True, token="their token", key_ref="their key"):
    return StoredClaim(Claim(b"label", "kek", key_ref, token, "their nonce", is_shared, 1), is_live)


@pytest.mark.parametrize(
    ("other", "ended_claims", "overrides_shared", "expected"),
    [
        (stored(is_live=False), {"their nonce"}, False, REPLACE),
        (stored(is_live=False), {"another nonce"}, False, CONFLICT),
        (stored(is_live=False), set(), True, CONFLICT),
        (stored(is_live=False, token=OWN.token), set(), False, CONFLICT),
        (stored(), set(), False, CONFLICT),
        (stored(), set(), True, REPLACE),
        (stored(token=OWN.token), set(), False, JOIN),
        (stored(token=OWN.token), set(), True, REPLACE),
        (stored(is_shared=False), set(), False, CONFLICT),
        (stored(is_shared=False), set(), True, CONFLICT),
        (stored(is_shared=False, token=OWN.token), set(), False, REPLACE),
    ],
)
def test_a_stored_claim_is_replaced_joined_or_in_the_way(other, ended_claims, overrides_shared, expected):
    assert decide_claim(OWN, other, ended_claims, overrides_shared=overrides_shared) is expected


def record_key(record_id=None, key_ref=b"own key", **flags):
    return RecordKey(None, "contact", record_id, key_ref, **flags)


def adopt(*conflicts):
    """Takes pairs of a record's key and the claim that is in the way of one of its values."""
    claimed = {n: ValueToEncrypt(key, "contact.email", "text", 255) for n, (key, _) in enumerate(conflicts)}
    claims = {n: other for n, (_, other) in enumerate(conflicts)}
    return [(value.key.key_ref, token) for value, token in _adopt_shared_keys(claims, claimed).items()]


def test_each_value_adopts_its_claims_key_and_token_and_the_records_other_values_do_not():
    key = record_key()
    adopted = adopt((key, stored()), (key, stored(token="second", key_ref="next")))
    assert adopted == [(b"their key", "their token"), (b"next", "second")]
    assert key.key_ref == b"own key"


@pytest.mark.parametrize(
    "conflicts",
    [
        pytest.param([(record_key(), stored(is_live=False))], id="an ended claim"),
        pytest.param([(record_key(), stored(is_shared=False))], id="a claim that is not shared"),
        pytest.param([(record_key("an id"), stored())], id="an existing record"),
        pytest.param([(record_key(is_adopted=True), stored())], id="a record that has adopted another key"),
    ],
)
def test_any_other_conflict_makes_the_writer_start_again(conflicts):
    with pytest.raises(ClaimConflict):
        adopt(*conflicts)
