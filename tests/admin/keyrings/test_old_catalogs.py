"""Catalogs and backups that are older than a rotation."""

import random
import shutil
import sqlite3
from contextlib import closing
from unittest import mock

import pytest

from cpod.admin import upkeep
from cpod.admin.erasure import erase as erasure
from cpod.admin.lifecycle import revocation
from cpod.admin.proofs.build import build_proof
from cpod.admin.rotation import rotate
from cpod.admin.rotation.rotate import rotate_key
from cpod.admin.status import read_status
from cpod.catalog.keyrings import KeyringDamaged
from cpod.errors import CpodError, Unavailable
from cpod.stores.identity import DeploymentIdentity
from tests.support.admin import run_admin
from tests.support.erasure import Crash, at_each_step, record

ANN, BOB, CY, DEE = map(record, range(4))


def assert_shows(site, tokens, expected):
    """Reads and searches the org as it was when it had these tokens."""
    now, site.upstream = site.upstream, tokens
    assert site.read() == expected
    for text in {"ann", "bob", "same"}:
        assert site.search(text) == {key for key, value in expected.items() if value == text}
    site.upstream = now


@pytest.mark.parametrize("settings", ["", "key: {algorithm: rsa-3072+ml-kem-768, keys_per_wrap: 2}"])
def test_every_backup_of_a_random_history_opens_its_survivors_and_no_erased_value(site, settings):
    site.apply(settings)
    chance, values, saved = random.Random(settings), {}, []
    for number in range(0, 12, 3):
        written = {record(number + more): chance.choice(["ann", "bob", "same"]) for more in range(3)}
        site.write(written)
        values |= written
        saved.append((site.backup(), dict(site.upstream)))
        site.copy_catalog()
        victim = chance.choice([key for key, value in values.items() if value])
        assert site.erase(int(victim[3:]), now=True).error is None
        values[victim] = None
    for backup, tokens in saved:
        assert site.restore(backup).losses == []
        assert_shows(site, tokens, {key: values[key] for key in tokens})
        assert not site.ask(erasure.count_pending_erasures)
        site.copy_catalog()
    opened, confirmed = site.attack(["ann", "bob", "same"])
    assert opened == {pair for pair in values.items() if pair[1]}
    assert confirmed == {text: list(values.values()).count(text) for text in confirmed}


@pytest.mark.timeout(600)
def test_a_copy_from_any_step_of_a_rotation_catches_up_after_the_next(site):
    site.write({ANN: "ann", BOB: "bob", CY: "same", DEE: "same"})
    site.erase(0)
    with at_each_step(site.copy_catalog):
        site.rotate()
    site.erase(2, now=True)
    assert len(site.copies) > 12
    for copy in list(site.copies):
        site.put_back(copy)
        report = site.upkeep()
        assert report.errors == [] and "p: the catalog took over a newer key from the stores." in report.done
        assert_shows(site, site.upstream, {ANN: None, BOB: "bob", CY: None, DEE: "same"})
    assert len(site.live_keks()) == 1
    assert site.attack(["ann", "same"]) == ({(BOB, "bob"), (DEE, "same")}, {"ann": 0, "same": 1})


def test_an_old_catalog_is_an_outage_until_it_has_adopted(site):
    site.write({ANN: "ann"})
    old = site.copy_catalog()
    site.rotate()
    site.put_back(old)
    with pytest.raises(Unavailable, match="cpod upkeep"):
        site.read()
    assert run_admin(site.home, upkeep.is_behind_stores)
    with site.down(1, 2, 3):
        assert site.upkeep().done == []
    site.upkeep()
    assert site.read() == {ANN: "ann"}
    assert run_admin(site.home, upkeep.list_due_work) == set()
    assert run_admin(site.home, read_status)[0].unsigned == []


def test_upkeep_does_not_rotate_from_a_copy_that_is_being_tried_out(site):
    site.write({ANN: "ann", BOB: "bob", CY: "same"})
    site.erase(0)
    trial = site.copy_catalog()
    site.rotate()
    site.write({DEE: "same"})  # Only the real catalog has this page's seed.
    real = site.copy_catalog()
    site.put_back(trial)
    assert "so upkeep does not" in " ".join(site.upkeep().waiting)
    site.put_back(real)
    assert site.read()[DEE] == "same"

    site.put_back(trial)
    site.erase(1)
    assert "Pending erasures and rotations are finished." in site.upkeep().done
    assert run_admin(site.home, build_proof, "p").successor.entry.generation == 3


def test_upkeep_leaves_time_to_merge_after_a_restore_with_a_pending_erasure(site):
    site.write({ANN: "ann"})
    site.erase(0)
    old = site.backup()
    site.write({BOB: "bob"})
    newer = site.backup()
    site.restore(old)
    assert "so upkeep does not" in " ".join(site.upkeep().waiting)
    assert site.merge(newer).problems == []
    assert site.rotate().erased == 1
    assert site.read() == {ANN: None, BOB: "bob"}


@pytest.fixture
def behind(site):
    """A restored catalog that lacks the page with Bob's second key, and the backup that has it."""
    site.write({ANN: "ann", BOB: "bob"})
    old = site.backup()
    site.bind(site.write({BOB: "same", CY: "same", DEE: "erased first"}, bound=False))
    newer = site.backup()
    site.copy_catalog()
    site.erase(3, now=True)
    assert "lacks 1 of the key pages" in " ".join(site.restore(old).notes)
    return newer


def test_no_erasure_is_final_while_pages_are_missing_and_a_merge_brings_the_other_keys(site, behind):
    assert site.read()[CY] == "[unreadable]"
    assert "--merge" in site.erase(1, now=True).error
    assert "--merge" in " ".join(site.upkeep().waiting)
    kept = site.rotate()
    assert (kept.error, kept.erased) == (None, 0) and "--merge" in kept.notes[0]

    merged = site.merge(behind)
    assert (merged.pages, merged.bindings, merged.problems) == (1, 3, [])
    assert site.merge(behind).bindings == 0
    assert_shows(site, site.upstream, {ANN: "ann", BOB: None, CY: "same", DEE: None})
    assert (BOB, "same") in site.attack()[0]
    assert site.rotate().erased == 1
    assert site.attack(["bob", "same"]) == ({(ANN, "ann"), (CY, "same")}, {"bob": 0, "same": 1})
    assert run_admin(site.home, read_status)[0].records == {"a__c": 4}


def test_dropping_the_missing_pages_makes_an_erasure_final(site, behind):
    site.erase(1)
    assert run_admin(site.home, rotate_key, "p", drop_missing_pages=True).erased == 1
    assert site.attack()[0] == {(ANN, "ann")}
    assert "no live key opens: 1" in site.merge(behind).problems[0]


def test_a_merge_rescues_pages_that_no_keyring_has_yet(site):
    site.write({ANN: "ann"})
    old = site.backup()
    site.write({BOB: "bob", CY: "same"})
    site.erase(2)
    newer = site.backup()
    site.restore(old)
    site.write({DEE: "same"})
    assert site.merge(newer).problems == []
    assert site.rotate().erased == 1
    assert_shows(site, site.upstream, {ANN: "ann", BOB: "bob", CY: None, DEE: "same"})


def test_pages_that_only_an_abandoned_copy_had_are_given_up_only_by_force(site):
    site.write({ANN: "ann"})
    old = site.backup()
    site.write({BOB: "bob"})
    newer, newer_copy = site.backup(), site.copy_catalog()
    site.restore(old)
    site.rotate()
    site.put_back(newer_copy)
    assert "no keyring within reach opens all" in " ".join(site.upkeep().waiting)
    with pytest.raises(CpodError, match="--force"):
        site.restore(newer)
    assert "died with the backup's key: 1" in site.restore(newer, force=True).losses[0]
    assert site.read() == {ANN: "ann", BOB: "[unreadable]"}


def test_a_backup_from_before_a_move_to_other_stores_needs_only_the_new_ones(site):
    site.write({ANN: "ann", BOB: "bob"})
    site.apply("key: {fragments: {k: 2, n: 2}}")
    former = [place.store for place in site.rotate().manifest.placements]
    old = site.backup()
    for store in former:
        DeploymentIdentity(site.home.path).retire_store(store)
    assert site.erase(0, now=True).error is None
    with site.down(*(int(store.removeprefix("store-")) for store in former)):
        assert site.restore(old).losses == []
        assert site.read() == {ANN: None, BOB: "bob"}


def test_a_policy_that_is_applied_again_takes_its_keyring_and_can_get_its_pages_back(site):
    site.write({ANN: "ann", BOB: "bob"})
    backup = site.backup()
    site.erase(0, now=True)
    site.lose_the_policy()
    site.apply()
    assert len(site.live_keks()) == 1
    assert site.merge(backup).problems == []
    assert_shows(site, site.upstream, {ANN: None, BOB: "bob"})


def test_upkeep_mends_the_catalogs_keyring_and_the_stores(site):
    site.write({ANN: "ann"})
    site.rotate()
    for damage in ("UPDATE keyrings SET content = zeroblob(700)", "DELETE FROM keyrings"):
        with closing(sqlite3.connect(site.home.catalog_file)) as db, db:
            db.execute(damage)
        with pytest.raises(KeyringDamaged):
            site.read()
        with pytest.raises(KeyringDamaged):
            site.rotate()
        site.upkeep()
        assert site.read() == {ANN: "ann"}
    shutil.rmtree(site.store(2) / "keyrings")
    assert any(work.startswith("store-2 lacks") for work in run_admin(site.home, upkeep.list_due_work))
    site.upkeep()
    assert len(list(site.home.path.rglob("*.content"))) == 5


def test_one_stores_damaged_keyring_is_passed_over(site):
    site.write({ANN: "ann"})
    old = site.backup()
    site.rotate()
    for number in (1, 2, 3, 4):
        (file,) = site.store(number).rglob("*.content")
        file.write_bytes(bytes(file.stat().st_size))
    assert site.restore(old).losses == []
    assert site.read() == {ANN: "ann"}


def test_a_rotation_that_fails_while_it_copies_leaves_no_generation_and_no_rows(site):
    site.apply("key: {keys_per_wrap: 1}")
    site.write({ANN: "ann", BOB: "bob"})
    site.erase(0)
    for _ in range(2):
        with mock.patch.object(rotate, "place_generation", side_effect=Crash), pytest.raises(Crash):
            site.rotate()
    assert len(site.live_keks()) == 1
    assert site.rotate().manifest.generation == 2
    counts = "SELECT (SELECT count(*) FROM keks), (SELECT count(*) FROM pages), count(*) FROM index_labels"
    assert site.ask(lambda db: db.exec_driver_sql(counts).one()) == (2, 2, 1)


def test_after_a_merge_the_later_values_of_a_revoked_policy_read_as_deleted(site):
    site.write({ANN: "ann"})
    old = site.backup()
    site.write({BOB: "bob", CY: "same"})
    newer = site.backup()
    site.change(revocation.revoke)
    site.restore(old)
    site.upkeep()
    assert site.read()[CY] == "[unreadable]"
    assert site.merge(newer).problems == []
    assert site.read() == dict.fromkeys((ANN, BOB, CY))
