import pytest

from cpod.proof.certificate.content import build_certificate
from cpod.proof.erasures import ErasureRequest, commitment_to_record
from cpod.proof.limits import LIMITS
from cpod.proof.report import verdict_json, verdict_text
from cpod.proof.verifier import Questions, verify
from tests.proof.history import POLICY, RECORD, TIME, History, reissued, signed, trust
from tests.proof.second_verifier import Verifier

OTHER = ("003000000000002", "6b" * 16)
NOTHING_OPEN = {
    "org_checked": True,
    "unsettled": False,
    "untracked": False,
    "clear_fields": (),
    "clear_history": (),
    "reference": None,
    "commitments": (commitment_to_record(*RECORD),),
}


def history_with(*findings, is_destroyed=False):
    """A history with one request for each of `findings`, which say how it differs from `NOTHING_OPEN`."""
    history, previous = History(), None
    if not is_destroyed:
        history.stop_after_the_erasure()
    for number, said in enumerate(findings, 1):
        request = ErasureRequest(**POLICY, sequence=number, previous=previous, at=TIME, **NOTHING_OPEN | said)
        history.disclose(request)
        previous = request.digest()
    return history


def verdict_on(proof, *records):
    return verify(proof.to_json(), trust(), Questions(records=records))


def failed(proof, *records):
    """The checks that fail, on which both verifiers must agree."""
    names = [check.name for check in verdict_on(proof, *records).checks if not check.passed]
    second = Verifier(proof.to_dict(), trust().to_dict(), proof.checkpoint.to_dict(), None, records)
    assert second.failures() == names
    return names


@pytest.mark.parametrize(
    ("said", "while_alive", "once_destroyed"),
    [
        ({}, [], []),
        ({"org_checked": False}, [], []),
        ({"untracked": True}, [], []),
        ({"unsettled": True}, ["findings"], []),
        ({"clear_fields": ("Contact.Email",)}, ["findings"], ["findings"]),
        ({"clear_history": ("Contact.Email",)}, ["findings"], ["findings"]),
        ({"unsettled": True, "commitments": (commitment_to_record(*OTHER),)}, [], []),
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
    assert failed(history_with({"commitments": (commitment_to_record(*OTHER),)}).proof(), OTHER) == [
        "records"
    ]


@pytest.mark.parametrize("left_out", [-3, -2])
def test_a_request_before_one_that_is_shown_cannot_be_left_out(left_out):
    history = history_with({}, {"unsettled": True}, {"commitments": (commitment_to_record(*OTHER),)})
    del history.events[left_out]
    assert failed(history.proof()) == ["requests"]


def test_a_request_cannot_be_swapped_for_another_with_its_number():
    history = history_with({"unsettled": True}, {})
    history.events[-2] = history_with({}).events[-1]
    assert failed(history.proof()) == ["requests"]


@pytest.mark.parametrize("is_destroyed", [False, True])
def test_a_request_that_an_erasure_or_the_completion_names_cannot_be_left_out(is_destroyed):
    history = history_with({"clear_fields": ("Contact.Email",)}, is_destroyed=is_destroyed)
    named = {"last_request": history.events[-1].digest()}
    if is_destroyed:
        history.completion = named
    else:
        history.events[2] = signed(history.events[2].model_copy(update=named))
    assert failed(history.proof()) == []
    history.events.pop()
    assert failed(history.proof()) == ["requests"]


def test_last_request_is_a_digest_or_absent():
    text = History().proof().to_json()
    with_null = text.replace('"retired":', '"last_request":null,"retired":')
    assert "last_request" not in text
    assert [(check.name, check.passed) for check in verify(with_null, trust()).checks] == [("format", False)]


@pytest.mark.parametrize(
    ("findings", "limits"),
    [
        ([], {"erasure"}),
        ([{}], {"tracked-erasure", "requests"}),
        ([{"untracked": True}], {"erasure", "requests"}),
        ([{"commitments": (commitment_to_record(*OTHER),)}], {"erasure", "requests"}),
    ],
)
def test_the_limit_on_failed_writes_stays_unless_every_key_is_tracked(findings, limits):
    proof = history_with(*findings).proof()
    names = ("erasure", "tracked-erasure", "requests")
    assert {name for name in names if LIMITS[name][1] in proof.limits} == limits
    assert failed(proof) == []


def test_a_proof_without_requests_says_nothing_of_them():
    verdict = verdict_on(history_with().proof(), RECORD)
    assert verdict.valid and {"requests", "findings"}.isdisjoint(check.name for check in verdict.checks)
    assert "requests" not in verdict_json(verdict) and "request" not in verdict_text(verdict)


def test_a_certificate_shows_the_last_references_and_counts_all():
    proof = history_with(*({"reference": f"T-{number}"} for number in range(101))).proof()
    sections = build_certificate(proof, verdict_on(proof), trust(), b"").sections
    *_, table, note = next(each for each in sections if each.title == "Erasure requests").blocks
    assert (table.rows[0], table.rows[-1]) == (("T-1", "1"), ("T-100", "1"))
    assert "all 101" in note.text
