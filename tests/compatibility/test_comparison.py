"""What counts as a break of the released surface."""

import pytest

from tests.compatibility.surface.comparison import list_breaks

PORT = {"default": 80, "minimum": 1, "maximum": 99, "choices": [1, 80], "types": ["number"]}
RELEASED = {"serve": {}, "serve --port": PORT, "serve --home": {"required": True}}


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"serve --new": {}},
        {"new": {}, "new --name": {"required": True}},
        {"serve --home": {}},
        {"serve --home": {"default": "here"}},
        {"serve --port": PORT | {"minimum": 0, "maximum": None}},
        {"serve --port": PORT | {"choices": [1, 2, 80], "types": ["number", "string"]}},
    ],
)
def test_additions_and_wider_limits_break_nothing(change):
    assert list_breaks(RELEASED, RELEASED | change) == []


@pytest.mark.parametrize(
    "change",
    [
        {"serve --new": {"required": True}},
        {"serve --port": PORT | {"required": True}},
        {"serve --port": PORT | {"default": 81}},
        {"serve --port": PORT | {"default": None}},
        {"serve --port": PORT | {"minimum": 2}},
        {"serve --port": PORT | {"maximum": 98}},
        {"serve --port": PORT | {"choices": [80]}},
        {"serve --port": PORT | {"types": ["string"]}},
        {"serve --home": {"choices": ["here"]}},
    ],
)
def test_new_demands_and_changed_meanings_are_breaks(change):
    (found,) = list_breaks(RELEASED, RELEASED | change)
    assert found.startswith(*change)


def test_a_removal_is_a_break():
    assert list_breaks(RELEASED, {"serve": {}, "serve --port": PORT}) == ["serve --home: is gone"]
