import json
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpod.audit.timestamps import certificates_of
from cpod.proof.formats import Proof, Trust, Witnessed
from cpod.proof.limits import limit_codes
from cpod.proof.timestamps import InvalidTimestamp, verify_timestamp
from cpod.proof.verifier import Questions, verify
from tests.proof import history as made
from tests.proof.authority import Authority
from tests.proof.history import History, reissued, signed
from tests.proof.vectors import BY_NAME, V1, V2

TRUST = Trust.from_json((V1 / "trust.json").read_bytes())
GOOD = (V2 / "good.json").read_text()
SAVED = Witnessed.from_json((V2 / "inputs/checkpoint.json").read_bytes()).checkpoint


def failed(text, trust=TRUST, **questions):
    verdict = verify(text if isinstance(text, str | bytes) else text.to_json(), trust, Questions(**questions))
    names = [check.name for check in verdict.checks if not check.passed]
    assert verdict.valid == (not names)
    return names


def edits(node):
    """Copies of a JSON value with one change each, anywhere in it."""
    if isinstance(node, dict):
        yield {**node, "extra": 1}
        for key, value in node.items():
            yield {name: kept for name, kept in node.items() if name != key}
            yield from ({**node, key: edited} for edited in edits(value))
    elif isinstance(node, list):
        for at, item in enumerate(node):
            yield node[:at] + node[at + 1 :]
            yield [*node, item]
            yield [item, *node[:at], *node[at + 1 :]]
            yield from ([*node[:at], edited, *node[at + 1 :]] for edited in edits(item))
    elif isinstance(node, str):
        yield from (node[:-1] + ("1" if node[-1] == "0" else "0"), node.upper(), node + "\n", None)
    elif node is None:
        yield from ("", "0" * 64)
    else:
        yield from (node + 1, float(node), str(node), bool(node))


def test_a_proof_verifies_whatever_its_layout():
    assert failed(GOOD) == failed(json.dumps(json.loads(GOOD), sort_keys=True, indent=7)) == []


@pytest.mark.parametrize("name", ["proof-v1/good", "proof-v2/good-with-lost-entries"])
def test_every_single_edit_fails(name):
    original = json.loads(BY_NAME[name].read())
    assert failed(json.dumps(original)) == []
    texts = [json.dumps(edited) for edited in edits(original)]
    assert len(texts) > 1500
    assert [text for text in texts if text != json.dumps(original) and not failed(text)] == []


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(GOOD.replace('"k":', '"k":9,"k":', 1), id="repeated key"),
        pytest.param(GOOD.replace('"acme"', r'"\ud800"'), id="lone surrogate"),
        pytest.param(GOOD.replace('"size":', '"size":' + "9" * 5000), id="huge number"),
        pytest.param(GOOD + "{}", id="trailing text"),
        pytest.param(GOOD.encode("utf-16"), id="utf-16"),
        pytest.param('{"limits":' + "[" * 100_000, id="deep"),
        pytest.param("", id="empty"),
    ],
)
def test_text_with_no_single_meaning_is_refused(text):
    assert failed(text) == ["format"]


def test_an_oversized_proof_is_refused():
    assert failed(GOOD + " " * Proof.MAX_BYTES) == ["format"]


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.integers(0, len(GOOD.strip()) - 1), st.binary(min_size=1, max_size=4))
def test_damaged_bytes_give_a_verdict_and_never_a_crash(at, noise):
    text = GOOD.encode()[:at] + noise + GOOD.encode()[at + 1 :]
    assert failed(text) or json.loads(text) == json.loads(GOOD)


def test_trust_comes_from_the_pinned_file_alone():
    assert failed(GOOD, TRUST.model_copy(update={"deployment_key": TRUST.stores[0].public_key})) == [
        "signature"
    ]
    assert failed(GOOD, TRUST.model_copy(update={"stores": TRUST.stores[1:]})) == ["stores"]


def test_a_problem_names_a_statement_as_the_specification_does():
    history = History()
    history.events[0] = signed(history.schedule.model_copy(update={"policy_id": "other"}), "stranger")
    problems = {check.name: check.problem for check in verify(history.proof().to_json(), TRUST).checks}
    assert problems["statements"] == "One term is not signed by the pinned deployment key."
    assert problems["generations"] == "One term is about another policy."


def test_a_fork_shows_only_against_the_auditors_own_checkpoint():
    verdict = verify((V2 / "forked-log.json").read_bytes(), TRUST)
    assert verdict.valid
    assert "the proof itself supplies" in {check.name: check.claim for check in verdict.checks}["consistency"]


def test_a_saved_checkpoint_is_never_ignored():
    proof = History().proof()
    assert failed(proof, saved=proof.checkpoint) == []
    assert failed(reissued(proof, since=None), saved=SAVED) == ["consistency"]
    for change in ({"root": "0" * 64}, {"size": proof.checkpoint.size + 1}, {"size": 2}, {"size": 0}):
        assert failed(proof, saved=signed(proof.checkpoint.model_copy(update=change))) == ["consistency"]
    assert failed(proof, saved=signed(SAVED, "stranger")) == ["consistency"]


def test_only_checks_that_were_made_are_listed():
    bare = reissued(History().proof(), since=None, cosignatures=())
    names = {check.name for check in verify(bare.to_json(), TRUST).checks}
    assert "log" in names and not names & {"witnesses", "consistency", "timestamp", "challenge", "records"}


def test_a_timestamp_counts_only_from_a_pinned_authority(tmp_path):
    text = (V1 / "good-timestamp.json").read_text()
    assert verify(text, TRUST).stamped_at.endswith("Z")
    with Authority(tmp_path).serving() as other:
        for pinned in ((), certificates_of(other), ("00",)):
            assert failed(text, made.trust(authorities=pinned)) == ["timestamp"]


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.data())
def test_a_damaged_timestamp_is_refused_or_says_the_same(data):
    proof = Proof.from_json((V1 / "good-timestamp.json").read_bytes())
    time = verify_timestamp(proof.timestamp, proof.checkpoint, TRUST.authorities)
    damaged = bytearray.fromhex(proof.timestamp)
    damaged[data.draw(st.integers(0, len(damaged) - 1))] ^= data.draw(st.integers(1, 255))
    with suppress(InvalidTimestamp):
        assert verify_timestamp(damaged.hex(), proof.checkpoint, TRUST.authorities) == time


def test_an_answer_must_be_fresh_complete_and_true_to_the_receipts():
    history = History()
    answer = history.answer()
    assert failed(GOOD, challenge=(answer, made.NONCE)) == []
    one_store = answer.model_copy(update={"attestations": answer.attestations[::3] * 3})
    one_key = answer.model_copy(update={"attestations": answer.attestations[:3]})
    for bad in (
        history.answer("an-older-nonce"),
        history.answer(holdings={"store-2": "held"}),
        one_store,
        one_key,
    ):
        assert failed(GOOD, challenge=(bad, made.NONCE)) == ["challenge"]


def test_a_record_is_found_only_with_its_salt():
    record_id, salt = made.RECORD
    assert record_id not in GOOD
    assert failed(GOOD, records=[(record_id, salt), (record_id + "AAA", salt)]) == []
    for wrong in ((record_id, "00" * 16), ("003000000000002", salt)):
        assert failed(GOOD, records=[made.RECORD, wrong]) == ["records"]


@pytest.mark.parametrize(
    ("zones", "algorithm", "vector", "expected"),
    [
        ("local local local", "rsa-3072", None, "embedded witnessed unstamped rsa"),
        ("local eu us", "rsa-3072", None, "partly-embedded zones witnessed unstamped rsa"),
        ("eu eu us", "rsa-3072+ml-kem-768", None, "zones one-zone witnessed unstamped hybrid"),
        (None, None, "good-timestamp", "zones witnessed stamped rsa"),
        (None, None, "good-with-a-stray-key", "zones strays witnessed unstamped rsa"),
        (None, None, "good-erasure", "erasure zones witnessed unstamped rsa"),
        (None, None, "good-after-outage-and-restore", "zones unsigned unwitnessed gap unstamped rsa"),
    ],
)
def test_a_version_1_proof_has_the_limits_of_its_own_history(zones, algorithm, vector, expected):
    if vector:
        proof = Proof.from_json((V1 / f"{vector}.json").read_bytes())
    else:
        proof = History(dict(zip(made.ZONES, zones.split(), strict=True)), algorithm, version=1).proof()
    always = {"copies", "unapproved", "files", "memory", "plaintext", "unscanned", "coverage"}
    assert set(limit_codes(proof)) == {*expected.split(), *always}


def test_a_proof_admits_a_destruction_that_nobody_approved():
    def stated(vector):
        proof = BY_NAME[f"proof-v1/{vector}"].verdict().proof
        return {"unapproved", "operators"}.intersection(limit_codes(proof))

    assert stated("good-approved") == {"operators"}
    assert stated("good-before-there-were-operators") == {"unapproved", "operators"}
