"""The verifier gives on each vector what is written down for it, and the vectors leave nothing untried."""

import json

import pytest

from cpod.proof.approvals import list_erasure_approvals
from cpod.proof.erasure_requests import count_erased, summarize_requests
from cpod.proof.limits import LIMITS
from tests.proof.make_vectors import STAMPED, repeatable_files
from tests.proof.specification import CHECKS
from tests.proof.vectors import V2, VECTORS, read_file


def count_records(proof):
    requests = summarize_requests(proof)
    return {
        "erased": count_erased(proof).total(),
        "approved": sum(each.records for each in list_erasure_approvals(proof)),
        "pending": requests.pending,
        "rejected": requests.rejected,
    }


@pytest.mark.parametrize("vector", VECTORS, ids=lambda vector: vector.name)
def test_each_vector_passes_or_fails_for_its_own_reason(vector):
    verdict = vector.verdict()
    assert [check.name for check in verdict.checks if not check.passed] == vector.fails
    assert verdict.valid == (not vector.fails)
    names = [check.name for check in verdict.checks]
    assert names == [name for name in CHECKS if name in names]
    if vector.counts:
        assert count_records(verdict.proof) == vector.counts


def test_each_check_is_the_only_one_that_fails_on_some_vector():
    assert {each.fails[0] for each in VECTORS if each.proof.parent == V2 and len(each.fails) == 1} == {
        *CHECKS
    }


def test_each_limit_is_in_some_good_vector():
    good = (json.loads(each.read()) for each in VECTORS if each.proof.parent == V2 and not each.fails)
    assert {code for proof in good if proof["type"] == "cpod/proof/v2" for code in proof["limits"]} == {
        *LIMITS
    }


def test_the_files_are_those_that_the_cases_make():
    hint = "Run: python -m tests.proof.make_vectors"
    made = repeatable_files()
    stored = {file.relative_to(V2).as_posix().removesuffix(".gz") for file in V2.rglob("*.json*")}
    assert stored == {*made, *STAMPED}, hint
    assert [name for name, content in made.items() if read_file(V2 / name) != content] == [], hint
