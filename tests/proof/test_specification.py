import json
import re

import pytest

from cpod.proof.formats import EVENT_KINDS, Answer, Completion, Proof, Trust, Witnessed
from cpod.proof.limits import LIMITS
from cpod_keystore.protocol.approvals import Approval, Roster
from cpod_keystore.protocol.formats import (
    Attestation,
    Checkpoint,
    Cosignature,
    LeasesEnded,
    Manifest,
    Receipt,
)
from tests.proof.make_vectors import VECTORS
from tests.proof.second_verifier import PAGE, SENTENCES, Verifier


def vector(name):
    return json.loads((VECTORS / f"{name}.json").read_text())


@pytest.mark.parametrize(("name", "failures"), vector("expected").items())
def test_a_verifier_that_follows_the_docs_agrees(name, failures, tmp_path):
    verifier = Verifier(vector(name), vector("trust"), vector("checkpoint")["checkpoint"], tmp_path)
    assert verifier.failures() == failures


def test_the_docs_give_every_limit_in_order():
    assert list(SENTENCES.items()) == [(name, sentence) for name, (_, sentence) in LIMITS.items()]


def test_the_docs_give_every_key_of_every_document():
    by_stores = (Receipt, LeasesEnded, Attestation, Cosignature)
    for kind in (
        *EVENT_KINDS,
        *by_stores,
        Roster,
        Approval,
        Trust,
        Manifest,
        Completion,
        Checkpoint,
        Witnessed,
        Answer,
        Proof,
    ):
        (row,) = re.findall(rf"^\| `{kind.model_fields['type'].default}` .*", PAGE, re.MULTILINE)
        assert set(kind.model_fields) - set(re.findall("`(.+?)`", row)) <= {"type", "signature"}, kind
