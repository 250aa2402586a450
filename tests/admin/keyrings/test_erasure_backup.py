"""The backup that an erasure names. Programs copy it off the machine, and drop their older ones."""

import time
from unittest import mock

import pytest

from cpod.admin.backup import archive, for_erasure
from cpod.admin.backup.archive import make_backup
from cpod.catalog import dump
from cpod.errors import Unavailable
from tests.support.admin import run_admin
from tests.support.erasure import record

ANN, BOB, CY = map(record, range(3))


@pytest.fixture
def large(site, monkeypatch):
    monkeypatch.setattr(for_erasure, "SMALL_CATALOG_ROWS", 5)
    site.write({ANN: "ann", BOB: "bob"})
    return site


def erase(site, number=0):
    (rotation,) = site.erase(number, now=True).rotations
    assert (rotation.error, rotation.erased) == (None, 1)
    return rotation.backup


def test_a_small_catalog_gets_a_backup_with_all_of_its_values(site):
    site.backup()
    site.write({ANN: "ann", BOB: "bob"})
    assert site.restore(erase(site)).losses == []
    assert site.read() == {ANN: None, BOB: "bob"}


def test_a_large_catalog_is_saved_once_and_that_backup_serves_later_erasures(large):
    large.write({CY: "cy"})
    first = erase(large)
    assert erase(large, 2) == first and list(first.parent.iterdir()) == [first]
    assert large.restore(first).losses == []
    assert large.read() == {ANN: None, BOB: "bob", CY: None}


def _cut_short(site, file, patch):
    file.write_bytes(file.read_bytes()[:-100])


def _a_day_passes(site, file, patch):
    patch.setattr(for_erasure, "time", mock.Mock(time=lambda: time.time() + 26 * 3600))


@pytest.mark.parametrize(
    "event",
    [
        pytest.param(lambda site, file, _: file.rename(site.folder / "away"), id="moved"),
        pytest.param(_cut_short, id="damaged"),
        pytest.param(_a_day_passes, id="old"),
        pytest.param(lambda site, *_: site.apply("customer: acme"), id="policy changed"),
        pytest.param(lambda site, *_: run_admin(site.home, make_backup, site.folder), id="newer elsewhere"),
    ],
)
def test_no_backup_is_named_that_would_be_a_step_back(large, monkeypatch, event):
    older, newest = large.backup(), large.backup()
    assert run_admin(large.home, for_erasure.find_recent_backup) == newest
    event(large, newest, monkeypatch)
    named = erase(large)
    assert named not in (older, newest)
    assert large.restore(named).losses == []


def test_a_backup_that_lacks_what_a_merge_has_added_is_not_named(large):
    old = large.backup()
    large.write({CY: "cy"})
    newer = large.backup()
    large.restore(old)
    large.merge(newer)
    large.restore(erase(large))
    assert large.read() == {ANN: None, BOB: "bob", CY: "cy"}


def test_in_an_outage_of_the_destination_the_backup_is_made_in_the_home(site):
    site.write({ANN: "ann", BOB: "bob"})
    with mock.patch.object(archive, "save_numbered", side_effect=Unavailable("It is down.")):
        backup = erase(site)
    assert backup.parent == site.home.path / "backups"
    assert site.restore(backup).losses == []
    assert site.read() == {ANN: None, BOB: "bob"}


def test_rows_are_counted_across_tables(site):
    before = next(limit for limit in range(1000) if not site.ask(dump.has_more_rows_than, limit))
    site.write({record(number): "same" for number in range(0, 20, 2)})
    assert site.ask(dump.has_more_rows_than, before + 25) and not site.ask(dump.has_more_rows_than, 1000)
