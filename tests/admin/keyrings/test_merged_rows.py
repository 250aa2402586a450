"""What a merge brings besides key pages: search entries, and requests to erase records that had no key."""

import pytest

from tests.support.erasure import record

ANN, BOB = record(0), record(2)


def test_a_search_finds_merged_values_though_the_policy_was_never_rotated(site):
    old = site.backup()
    site.write({ANN: "ann"})
    newer = site.backup()
    site.restore(old)
    site.merge(newer)
    assert site.search("ann") == {ANN}


@pytest.mark.parametrize("is_bound_first", [False, True])
def test_a_write_that_was_under_way_at_an_erasure_is_erased_after_a_merge(site, is_bound_first):
    late = site.write({ANN: "ann"}, bound=False)
    old = site.backup()
    assert site.erase(0, 2).unknown == [ANN, BOB]
    site.write({BOB: "written after the erasure"})
    newer = site.backup()
    site.restore(old)
    if is_bound_first:
        site.bind(late)
    for _ in range(2):
        assert site.merge(newer).problems == []
    site.bind(late)
    assert site.read() == {ANN: None, BOB: "written after the erasure"}
    assert site.rotate().erased == 1
    assert site.attack()[0] == {(BOB, "written after the erasure")}


def test_a_merged_request_spares_a_value_that_was_written_after_the_restore(site):
    old = site.backup()
    for _ in range(3):  # The newer catalog's epochs run ahead of the restored one's.
        site.erase(0)
    newer = site.backup()
    site.restore(old)
    site.write({ANN: "ann"})
    site.merge(newer)
    assert site.read() == {ANN: "ann"}


@pytest.mark.parametrize("had_key", [False, True])
def test_a_merged_request_spares_a_write_since_the_restore_that_is_bound_later(site, had_key):
    old = site.backup()
    for _ in range(3):
        site.erase(2)
    if had_key:
        site.write({ANN: "erased"})
    site.erase(0)
    newer = site.backup()
    site.restore(old)
    late = site.write({ANN: "ann"}, bound=False)
    site.merge(newer)
    site.bind(late)
    assert site.read() == {ANN: "ann"}


def test_a_write_since_the_restore_is_still_erased_by_a_request_since_then(site):
    old = site.backup()
    for _ in range(5):
        site.erase(2)
    newer = site.backup()
    site.restore(old)
    late = site.write({ANN: "ann"}, bound=False)
    site.erase(0)
    site.merge(newer)
    site.bind(late)
    assert site.read() == {ANN: None}
