"""A merge of pages whose keys came and went between an old backup and the stores' newest keyring."""

from unittest import mock

import pytest

from cpod.admin.lifecycle import revocation
from cpod.catalog import erasures
from cpod.catalog.policies import get_policy
from cpod.catalog.refs import RecordRef
from tests.support.admin import run_admin
from tests.support.erasure import record
from tests.support.site import Site

KEPT, LATER = record(98), record(99)


@pytest.mark.parametrize("has_failed_rotation", [False, True])
def test_a_page_is_merged_whose_generation_the_catalog_lacks(tmp_path, has_failed_rotation):
    site = Site(tmp_path)
    site.write({KEPT: "kept"} | {record(number): "gone" for number in range(5)})
    old, first = site.backup(), site.copy_catalog()
    if has_failed_rotation:  # The old backup has another key as generation 2.
        crash = mock.patch("cpod.admin.rotation.retire.retire_old_keys", side_effect=KeyError)
        with crash, pytest.raises(KeyError):
            site.rotate()
        old = site.backup()
        site.put_back(first)
    site.erase(0, now=True)
    site.write({LATER: "later"})
    for number in (1, 2, 3):
        site.erase(number, now=True)
    newest = site.backup()

    site.restore(old)
    merged = site.merge(newest)
    assert (merged.pages, merged.problems) == (1, [])
    assert site.upkeep().errors == [] and site.erase(4, now=True).error is None
    assert site.read() == {KEPT: "kept", LATER: "later"} | dict.fromkeys(map(record, range(5)))
    assert site.change(revocation.revoke).error is None and site.live_keks() == []


def test_a_second_erasure_that_a_merge_has_added_is_not_taken_for_a_new_one(tmp_path):
    site = Site(tmp_path)
    site.write({record(1): "first"})
    site.erase(1, now=True)
    site.write({record(1): "second"})
    oldest = site.backup()
    site.erase(1, now=True)
    middle = site.backup()
    site.restore(oldest)
    site.merge(middle)
    site.write({record(1): "third"})
    newest = site.backup()

    site.restore(middle)
    site.merge(newest)
    assert site.read() == {record(1): "third"}


def test_nor_is_a_second_erasure_that_had_no_key_left_to_erase(tmp_path):
    def erase_again(context):
        """As when the first left writes unsettled, and the second finds that none was the record's."""
        with context.change() as db:
            key = erasures.placeholder_key(RecordRef("a__c", record(1)), get_policy(db, "p").id)
            erasures.erase_records(db, "a__c", [record(1)], further_keys=[key])

    site = Site(tmp_path)
    site.write({record(1): "first"})
    site.erase(1, now=True)
    oldest = site.backup()
    run_admin(site.home, erase_again)
    site.rotate()
    middle = site.backup()
    site.restore(oldest)
    site.merge(middle)
    site.write({record(1): "second"})
    newest = site.backup()

    site.restore(middle)
    site.merge(newest)
    assert site.read() == {record(1): "second"}
