"""The keys that a failed `cpod policy apply` leaves at the stores."""

import itertools
import shutil
from contextlib import suppress
from unittest import mock

import pytest

from cpod.admin import upkeep
from cpod.admin.policies import apply, unused_keys
from cpod.admin.status import read_status
from cpod.home import Home
from cpod_keystore import fragment_files
from tests.support.admin import run_admin
from tests.support.erasure import Crash, at_each_step, crashing_at, record

REMOVED = "q: removed the unused key that a failed `cpod policy apply` had left."


def apply_second(site):
    (site.folder / "q.yaml").write_text("policy: q\nobjects: {C__c: {fields: {D__c: {}}}}\n")
    run_admin(site.home, apply.apply_files, [site.folder / "q.yaml"])


def crash_before_the_commit(site):
    with mock.patch.object(apply, "publish_epoch", side_effect=Crash), pytest.raises(Crash):
        apply_second(site)


def count_fragments(site):
    return len(list(site.home.path.glob("fragments/*/keys/*.fragment")))


def test_after_a_crash_at_any_step_the_stores_have_only_the_catalogs_keys(site, monkeypatch):
    monkeypatch.setattr(fragment_files, "WITHDRAWAL_SECONDS", -1)  # Upkeep may come much later.
    site.write({record(0): "ann"})
    left = set()
    for step in itertools.count():
        with crashing_at(step), suppress(Crash):
            apply_second(site)
        policies = len(run_admin(site.home, read_status))
        left.add(count_fragments(site) - 5 * policies)
        assert site.upkeep().errors == []
        assert count_fragments(site) == 5 * policies
        assert run_admin(site.home, upkeep.list_due_work) == set()
        if policies == 2:
            break
    assert 5 in left and site.read() == {record(0): "ann"}


def test_the_key_of_a_second_attempt_stays_and_a_store_that_was_down_is_asked_again(site):
    crash_before_the_commit(site)
    apply_second(site)
    assert run_admin(site.home, upkeep.list_due_work)
    with site.down(4):
        assert "may have an unused key" in " ".join(site.upkeep().notes)
    assert count_fragments(site) == 11
    assert REMOVED in site.upkeep().done
    assert count_fragments(site) == 10
    assert run_admin(site.home, apply.recover.find_lost) is None


def test_upkeep_leaves_the_key_of_an_apply_that_is_under_way(site):
    counts = []

    def try_to_remove():
        counts.append(count_fragments(site))
        run_admin(site.home, unused_keys.remove_unused_keys)

    with at_each_step(try_to_remove):
        apply_second(site)
    assert 10 in counts and count_fragments(site) == 10


def test_an_older_catalog_leaves_the_key_that_a_newer_one_has_committed(site):
    old = site.copy_catalog()
    with mock.patch.object(apply.adopt, "finish_adoptions", side_effect=Crash), pytest.raises(Crash):
        apply_second(site)
    site.put_back(old)
    site.upkeep()
    assert count_fragments(site) == 10


def test_a_copy_of_the_home_from_the_middle_of_an_apply_withdraws_nothing(site):
    publish, copy = apply.publish_epoch, site.folder / "copy"

    def copy_home(db):
        shutil.copytree(site.home.path, copy, ignore=shutil.ignore_patterns("fragments", "catalog.db*"))
        return publish(db)

    old = site.copy_catalog()
    with mock.patch.object(apply, "publish_epoch", copy_home):
        apply_second(site)
    shutil.copy(old, copy / "catalog.db")
    (copy / "fragments").symlink_to(site.home.path / "fragments")  # The same stores, as custodians are.
    assert unused_keys.list_notes(Home.open(copy))
    assert run_admin(Home.open(copy), upkeep.run_upkeep).errors == []
    assert count_fragments(site) == 10


def test_a_note_that_a_snapshot_brings_back_withdraws_no_key_of_the_catalog(site):
    publish, notes = apply.publish_epoch, {}

    def take_snapshot(db):
        notes.update({file: file.read_bytes() for file in unused_keys.list_notes(site.home)})
        return publish(db)

    with mock.patch.object(apply, "publish_epoch", take_snapshot):
        apply_second(site)
    ((file, content),) = notes.items()
    file.write_bytes(content)
    assert site.upkeep().errors == []
    assert count_fragments(site) == 10 and not file.exists()


def test_a_machine_that_may_have_started_from_an_image_of_the_disk_withdraws_nothing(site, monkeypatch):
    crash_before_the_commit(site)
    (site.folder / "boot_id").write_text("another")
    monkeypatch.setattr(unused_keys, "_BOOT_ID", site.folder / "boot_id")
    assert site.upkeep().errors == []
    assert count_fragments(site) == 10 and not unused_keys.list_notes(site.home)


def test_a_store_that_refuses_is_reported(site):
    crash_before_the_commit(site)
    for marker in site.store(2).glob("keys/*.unused"):
        marker.unlink()
    assert "q: a store has kept the unused key" in " ".join(site.upkeep().notes)
    assert count_fragments(site) == 6
