from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import pytest

from cpod.arguments import check_arguments, check_public_methods
from cpod.errors import InvalidArgument

SECRET = "078-05-1120"


@pytest.mark.parametrize(
    ("annotation", "good", "bad"),
    [
        (bool, [True, False], [SECRET, 0, None]),
        (int, [1], [True, 1.0, SECRET]),
        (float | None, [1, 1.5, None], [True, SECRET]),
        (Literal["keep", True] | None, ["keep", True, None], [SECRET, 1]),
        (PathLike[str] | str, [Path("a"), "a"], [SECRET.encode(), 3]),
        (str | Iterable[str], ["a", ["a"], {"a"}, ()], [[SECRET, None], SECRET.encode(), b"", iter([1])]),
        (Sequence[tuple[str, int]], [[("a", 1)]], [SECRET, [(SECRET,)], [(1, SECRET)]]),
        (tuple[str, ...], [("a", "b")], [[SECRET], (SECRET, 1)]),
        (Mapping[str, Any], [{"a": 1}], [[SECRET], {1: SECRET}]),
        (Callable[[str], None], [print], [SECRET]),
    ],
)
def test_only_the_annotated_type_passes_and_no_value_is_quoted(annotation, good, bad):
    @check_arguments
    def echo(given: annotation):
        return given

    assert all(echo(value) is value for value in good)
    for value in bad:
        with pytest.raises(InvalidArgument, match=r"^given: must be ") as raised:
            echo(given=value)
        assert SECRET not in str(raised.value)


def test_every_public_method_is_checked_and_an_iterator_arrives_whole():
    @check_public_methods
    class Example:
        def gather(self, *groups: Iterable[str], **flags: bool):
            return [list(group) for group in groups]

        @classmethod
        def make(cls, size: int):
            return cls()

    assert Example.make(1).gather((letter for letter in "ab"), ["c"], now=True) == [["a", "b"], ["c"]]
    with pytest.raises(InvalidArgument, match=r"^now: must be True or False\. This str is not\.$"):
        Example().gather(now="false")
    with pytest.raises(InvalidArgument, match=r"^groups: must be Iterable\[str\]"):
        Example().gather(["a"], [1])
    with pytest.raises(InvalidArgument, match=r"^size: "):
        Example.make("1")
