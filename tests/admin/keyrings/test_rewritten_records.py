"""Two catalogs that disagree about which of a record's keys came before its erasure."""

import pytest

from cpod.admin.backup.restore import stage_restore
from tests.support.erasure import record

ANN, BOB = map(record, range(2))


def test_a_merge_keeps_a_value_written_after_its_records_erasure_when_another_was_erased_twice(site):
    site.write({ANN: "ann", BOB: "bob"})
    site.erase(0, 1, now=True)
    old = site.backup()
    site.write({ANN: "ann again", BOB: "bob again"})
    site.erase(0, now=True)
    newer = site.backup()
    site.restore(old)
    assert site.merge(newer).problems == []
    assert site.read() == {ANN: None, BOB: "bob again"}


@pytest.mark.parametrize("rotates", [False, True])
def test_an_erasure_that_is_repeated_after_a_restore_takes_the_key_that_a_merge_brings(site, rotates):
    site.write({ANN: "ann", BOB: "bob"})
    site.erase(0, now=True)
    old = site.backup()
    for _ in range(2):  # The newer catalog's epochs run ahead of the restored one's.
        site.rotate()
    site.write({ANN: "ann again"})
    newer = site.backup()
    site.rotate()
    site.restore(old)
    site.erase(0)
    if rotates:
        site.rotate()
    assert site.merge(newer).problems == []
    assert site.read() == {ANN: None, BOB: "bob"}


def test_a_search_entry_of_a_key_that_the_backup_has_erased_is_no_loss(site):
    site.write({ANN: "ann", BOB: "bob"})
    old = site.backup()
    site.erase(0)
    newer = site.backup()
    site.restore(old)
    with stage_restore(site.home, newer, dry_run=True) as staged:
        assert staged.findings.losses == []
