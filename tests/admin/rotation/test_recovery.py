"""Rotation, erasure and revocation after lost fragments, wrong clocks, outages and restores."""

import sqlite3
from contextlib import closing
from functools import partial

import pytest

from cpod.admin import upkeep
from cpod.admin.erasure import erase as erasure
from cpod.admin.erasure.erase import ErasureOptions
from cpod.admin.lifecycle import revocation
from cpod.admin.lifecycle.transitions import (
    cancel_revocations,
    schedule_revocations,
)
from cpod.audit import log as audit_log
from cpod.catalog.policies import get_policy
from cpod.catalog.refs import RecordRef
from cpod.errors import CpodError, Unavailable
from cpod.proof.erasures import Erasure
from tests.support.admin import run_admin
from tests.support.erasure import quick_keys, record
from tests.support.site import Site

REVOKE = partial(schedule_revocations, wait=None)
VALUES = {record(1): "one", record(2): "two"}


@pytest.fixture
def site(tmp_path):
    with quick_keys():
        made = Site(tmp_path)
        made.write(VALUES)
        yield made


def test_a_cancel_on_a_restored_catalog_needs_the_stores_word(site):
    before = site.copy_catalog()
    site.change(REVOKE)
    site.put_back(before)
    with site.down(1, 2, 3, 4, 5):
        assert "not known to be safe" in site.change(cancel_revocations).delivery.error
        assert "too few stores answer" in run_admin(site.home, upkeep.run_upkeep).waiting[0]
    assert site.change(cancel_revocations).delivery.has_quorum
    site.pass_days(8)
    assert site.read() == VALUES


def test_a_cancel_that_few_stores_have_does_not_count_for_being_adopted(site):
    site.change(REVOKE)
    scheduled = site.copy_catalog()
    with site.down(3, 4, 5):
        site.change(cancel_revocations)
        site.put_back(scheduled)
        result = site.change(cancel_revocations)
    assert (result.state, result.delivery.has_quorum) == ("scheduled", False)
    assert site.change(cancel_revocations).state == "active"


def test_a_store_with_no_fragment_does_not_count_towards_a_cancel(site):
    site.lose_fragments(1)
    site.change(REVOKE)
    with site.down(4, 5):
        result = site.change(cancel_revocations)
    assert (result.state, result.delivery.confirmed) == ("scheduled", ("store-2", "store-3"))


def test_every_store_has_the_newest_schedule_before_it_gets_a_fragment(site, monkeypatch):
    site.change(REVOKE)
    with site.down(4, 5):
        assert site.change(cancel_revocations).delivery.has_quorum
    # Placing the fragments must send the schedule by itself.
    monkeypatch.setattr("cpod.admin.lifecycle.schedules.deliver_schedule", lambda *_: None)
    with site.down(5), pytest.raises(Unavailable, match="needs all 5 of its stores"):
        site.rotate()
    assert len(list(site.home.path.rglob("*.fragment"))) == 5
    site.rotate()
    site.pass_days(8)
    assert len(list(site.home.path.rglob("*.fragment"))) == 5


def test_a_store_whose_clock_was_wrong_takes_a_new_key_and_keeps_the_date(site):
    site.apply("expires: 2040-12-31")
    site.pass_days(9000, [1])
    assert site.rotate().error is None
    assert len(list(site.home.path.rglob("*.fragment"))) == 5
    site.pass_days(9000)
    assert not list(site.home.path.rglob("*.fragment"))


def test_a_store_that_missed_a_cancel_is_repaired_by_a_rotation(site):
    site.change(REVOKE)
    with site.down(5):
        site.change(cancel_revocations)
    site.pass_days(8)
    assert site.rotate().error is None
    site.pass_days(8)
    assert len(list(site.home.path.rglob("*.fragment"))) == 5


def test_a_policy_applied_again_after_a_restore_is_the_same_policy(site):
    site.change(REVOKE)
    site.lose_the_policy()
    site.apply()
    assert site.ask(get_policy, "p").state == "scheduled"
    assert len(site.live_keks()) == 2
    assert site.change(revocation.revoke).state == "destroyed"
    assert not list(site.home.path.rglob("*.fragment"))
    site.lose_the_policy()
    with pytest.raises(CpodError, match="never reused"):
        site.apply()


def test_a_rotations_receipts_do_not_finish_a_revocation(site):
    site.move_to_other_stores()
    before = site.copy_catalog()
    new = [int(place.store.removeprefix("store-")) for place in site.rotate().manifest.placements]
    site.put_back(before)
    with site.down(*new):
        assert "may be alive" in site.change(revocation.revoke).error
    assert run_admin(site.home, upkeep.run_upkeep).done == ["p: destroyed."]
    assert site.live_keks() == []


def test_a_key_that_can_never_have_its_receipts_bars_no_rotation(site):
    site.apply("key: {fragments: {k: 2, n: 5}}")
    site.rotate()
    site.lose_fragments(1, 2)
    stuck = site.rotate()
    assert not stuck.awaits_approval
    assert stuck.is_unprovable and "store-1, store-2 had lost" in stuck.error
    (again,) = run_admin(site.home, erasure.run_due_rotations)
    assert (again.manifest, again.error) == (stuck.manifest, stuck.error)
    site.copy_catalog()
    (outcome,) = site.erase(1, now=True).rotations
    assert (outcome.manifest.generation, outcome.erased) == (stuck.manifest.generation + 1, 0)
    assert site.attack()[0] == {(record(2), "two")}
    assert "never be enough" in site.change(revocation.revoke).error
    assert site.live_keks() == []


def test_a_finished_erasure_does_not_vouch_for_a_later_one(site):
    def is_listed(salts):
        logged = site.ask(lambda db: audit_log.entries(db, get_policy(db, "p").id, Erasure)).values()
        return any(said.covers(record(1), salts[record(1)]) for said in logged)

    first = site.erase(1, now=True).salts
    assert (
        site.erase(1).salts
        == run_admin(
            site.home, erasure.erase_unchecked, [RecordRef("a__c", record(1))], ErasureOptions(dry_run=True)
        ).salts
        == first
    )
    site.write({record(1): "again"})
    second = site.erase(1).salts
    site.write({record(1): "and again"})
    assert site.erase(1).salts == second
    assert (is_listed(first), is_listed(second)) == (True, False)
    assert site.rotate().erased == 1
    assert is_listed(second)


def test_apply_does_not_sign_what_was_edited_in_the_catalog(site):
    with closing(sqlite3.connect(site.home.catalog_file)) as db, db:
        db.execute("UPDATE policies SET document = replace(document, 'B__c', 'C__c')")
    with pytest.raises(CpodError, match="edited the catalog"):
        site.apply()
