import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpod.proof.formats import Trust
from cpod.proof.verifier import verify
from cpod_keystore.statements import MAX_DOCUMENT_BYTES

VECTORS = Path(__file__).parents[1] / "vectors" / "proof-v1"
TRUST = Trust.from_json((VECTORS / "trust.json").read_bytes())
GOOD = (VECTORS / "good.json").read_text()

# All but the first were signed again by the deployment after the change, as a dishonest operator could.
FAILURES = {
    "another-deployment": ["signature"],
    "unsigned-completion": ["statements"],
    "omitted-first-generation": ["generations"],
    "omitted-last-generation": ["generations"],
    "another-policys-name": ["generations"],
    "unknown-signer": ["stores"],
    "another-keys-receipt": ["generations", "receipts", "threshold"],
    "store-counted-twice": ["receipts", "threshold"],
    "raised-threshold": ["generations", "receipts", "threshold"],
    "too-few-receipts": ["threshold"],
    "other-log": ["log"],
    "no-limits": ["limits"],
}


def failed(text, trust=TRUST):
    verdict = verify(text, trust)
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


def test_the_frozen_proof_verifies_whatever_its_layout():
    assert failed(GOOD) == failed(json.dumps(json.loads(GOOD), sort_keys=True, indent=7)) == []


@pytest.mark.parametrize("name", FAILURES)
def test_each_frozen_bad_proof_fails_for_its_own_reason(name):
    assert failed((VECTORS / f"{name}.json").read_bytes()) == FAILURES[name]


def test_every_single_edit_fails():
    original = json.loads(GOOD)
    texts = {json.dumps(edited) for edited in edits(original)} - {json.dumps(original)}
    assert len(texts) > 1000
    assert [text for text in texts if not failed(text)] == []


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
    assert failed(GOOD + " " * MAX_DOCUMENT_BYTES) == ["format"]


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
