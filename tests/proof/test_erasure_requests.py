import pytest

from cpod.proof.certificate.content import build_certificate
from cpod.proof.report import verdict_json
from cpod.proof.verifier import Questions, verify
from tests.proof.history import (
    OTHER_RECORD,
    RECORD,
    History,
    changed,
    commitments_to,
    reissued,
    request,
    trust,
)

OF_ANOTHER_RECORD = {"commitments": commitments_to(OTHER_RECORD)}


def history_with(*findings, is_destroyed=False):
    """A history with one request for each of `findings`, which say how it differs from a usual one."""
    history = History()
    history.replace(history.request)
    if not is_destroyed:
        history.stop_after_the_erasure()
    history.disclose(*(request(RECORD, **said) for said in findings))
    return history


def verdict_on(proof, *records):
    return verify(proof.to_json(), trust(), Questions(records=records))


def failed(proof, *records):
    return [check.name for check in verdict_on(proof, *records).checks if not check.passed]


@pytest.mark.parametrize(
    ("said", "while_alive", "once_destroyed"),
    [
        ({}, [], []),
        ({"org_checked": False}, [], []),
        ({"untracked": True}, [], []),
        ({"unsettled": True}, ["findings"], []),
        ({"clear_fields": ("Contact.Email",)}, ["findings"], ["findings"]),
        ({"clear_history": ("Contact.Email",)}, ["findings"], ["findings"]),
        ({"unsettled": True, **OF_ANOTHER_RECORD}, [], []),
    ],
)
def test_findings_fail_only_the_record_that_they_leave_readable(said, while_alive, once_destroyed):
    for is_destroyed, expected in ((False, while_alive), (True, once_destroyed)):
        proof = history_with(said, is_destroyed=is_destroyed).proof()
        assert (failed(proof), failed(proof, RECORD)) == ([], expected)


def test_the_last_request_counts_in_whatever_order_the_proof_lists_them():
    for findings, expected in ((({"unsettled": True}, {}), []), (({}, {"unsettled": True}), ["findings"])):
        proof = history_with(*findings).proof()
        assert failed(proof, RECORD) == expected
        assert failed(reissued(proof, events=proof.events[::-1]), RECORD) == expected


def test_a_request_is_no_erasure():
    assert failed(history_with(OF_ANOTHER_RECORD).proof(), OTHER_RECORD) == ["records"]


@pytest.mark.parametrize("is_destroyed", [False, True])
@pytest.mark.parametrize("left_out", [-3, -2, -1])
def test_no_request_can_be_left_out(left_out, is_destroyed):
    history = history_with({}, {"unsettled": True}, OF_ANOTHER_RECORD, is_destroyed=is_destroyed)
    assert failed(history.proof()) == []
    history.leave_out(history.events[left_out])
    assert failed(history.proof()) == ["chains"]


def test_a_request_cannot_be_swapped_for_another_that_the_stores_did_not_count():
    counted = history_with({"org_checked": False}).proof().cosignatures[0].chains
    proof = history_with({}).proof()
    cosignatures = tuple(changed(each, chains=counted) for each in proof.cosignatures)
    assert failed(reissued(proof, cosignatures=cosignatures)) == ["chains"]


@pytest.mark.parametrize(
    ("findings", "limits"),
    [
        ([], {"erasure"}),
        ([{}], {"tracked-erasure", "requests"}),
        ([{"untracked": True}], {"erasure", "requests"}),
        ([OF_ANOTHER_RECORD], {"erasure", "requests"}),
    ],
)
def test_the_limit_on_failed_writes_stays_unless_every_key_is_tracked(findings, limits):
    proof = history_with(*findings).proof()
    assert {"erasure", "tracked-erasure", "requests"}.intersection(proof.limits) == limits
    assert failed(proof) == []


def test_a_proof_without_requests_says_nothing_of_them():
    verdict = verdict_on(history_with().proof(), RECORD)
    assert verdict.valid and "findings" not in [check.name for check in verdict.checks]
    assert "requests" not in verdict_json(verdict) and "requests" not in verdict.proof.limits


def test_a_certificate_shows_the_last_references_and_counts_all():
    proof = history_with(*({"reference": f"T-{number}"} for number in range(21))).proof()
    sections = build_certificate(proof, verdict_on(proof), trust(), b"").sections
    *_, table, note = next(each for each in sections if each.title == "Erasure requests").blocks
    assert (table.rows[0], table.rows[-1]) == (("T-1", "1"), ("T-20", "1"))
    assert "all 21" in note.text
