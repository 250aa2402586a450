import pytest

from cpod_keystore.protocol import wire
from cpod_keystore.protocol.store import StoreError, StoreErrorCode

# The first release sends these with no code, and looks for them in an answer's text.
TOO_LATE = "the term comes too late: the policy's keys have already ended here"
NO_FRAGMENT = "the fragment was missing or damaged, so its destruction cannot be attested"


@pytest.mark.parametrize(
    ("error", "answer"),
    [
        (StoreError.from_code(StoreErrorCode.TOO_LATE), {"error": TOO_LATE, "code": "too-late"}),
        (StoreError.from_code(StoreErrorCode.NO_FRAGMENT), {"error": NO_FRAGMENT, "code": "no-fragment"}),
        (StoreError("a lease still runs"), {"error": "a lease still runs"}),
    ],
)
def test_a_code_is_sent_beside_the_released_sentence(error, answer):
    assert wire.build_error_answer(error) == answer


@pytest.mark.parametrize(
    ("answer", "code"),
    [
        ({"error": TOO_LATE}, StoreErrorCode.TOO_LATE),
        ({"error": NO_FRAGMENT}, StoreErrorCode.NO_FRAGMENT),
        ({"error": "the fragment is missing"}, None),
        ({"error": "in other words", "code": "too-late"}, StoreErrorCode.TOO_LATE),
        ({"error": TOO_LATE, "code": "no-fragment"}, StoreErrorCode.NO_FRAGMENT),
        ({"error": TOO_LATE, "code": "from-a-later-version"}, None),
        ({"error": "odd", "code": ["too-late"]}, None),
    ],
)
def test_the_code_decides_and_a_released_sentence_stands_for_a_missing_one(answer, code):
    error = wire.parse_error_answer(answer)
    assert (str(error), error.code) == (answer["error"], code)


def test_a_stores_text_is_shortened_and_made_printable():
    assert str(wire.parse_error_answer({"error": "a\x1b[2J\n" + "b" * 1000})) == "a?[2J?" + "b" * 294
