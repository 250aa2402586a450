"""Frozen files never change. A new format gets new files beside them."""

import hashlib
from pathlib import Path

from tests.compatibility.frozen import V1

TESTS = Path(__file__).parents[1]


def read_hashes():
    """The list is in the format of `sha256sum`, with paths that start in the tests' folder."""
    lines = Path(__file__).with_name("frozen.sha256").read_text().splitlines()
    return {name: digest for digest, name in map(str.split, lines)}


def test_no_frozen_file_has_changed():
    frozen = read_hashes()
    assert {name: hashlib.sha256((TESTS / name).read_bytes()).hexdigest() for name in frozen} == frozen


def test_every_file_of_the_release_is_listed():
    files = {file.relative_to(TESTS).as_posix() for file in V1.rglob("*.*")}
    assert files - read_hashes().keys() == set()
