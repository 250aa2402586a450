import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpod.ids import long_id, short_id


def test_a_known_suffix():
    assert long_id("001A0000006Vm9r") == "001A0000006Vm9rIAC"


@settings(derandomize=True, deadline=None)
@given(st.text("abzABZ019", min_size=15, max_size=15))
def test_every_spelling_is_one_record(short):
    long = long_id(short)
    assert {short_id(text) for text in (short, long, long.lower(), long.upper())} == {short}


@pytest.mark.parametrize("text", ["", "0" * 14, "0" * 16, "0" * 15 + "\n", "0" * 15 + "999", "é" * 15])
def test_other_text_is_no_id(text):
    assert short_id(text) is None
