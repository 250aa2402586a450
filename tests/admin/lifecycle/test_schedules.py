"""Destruction schedules, with stores whose clocks the tests move."""

import time
from collections import defaultdict
from contextlib import closing
from datetime import UTC, datetime
from functools import partial

import pytest

from cpod.admin import upkeep
from cpod.admin.lifecycle.transitions import (
    cancel_revocations,
    resume_policies,
    schedule_revocations,
    suspend_policies,
)
from cpod.admin.policies.apply import apply_policies
from cpod.admin.rotation import rotate
from cpod.admin.status import read_status
from cpod.audit import log as audit_log
from cpod.catalog.policies import get_policy
from cpod.errors import CpodError
from cpod.policy import PolicyFiles
from cpod.stores.cluster import FragmentState
from cpod.stores.identity import DeploymentIdentity
from cpod_keystore.folder import FolderStore
from cpod_keystore.protocol.formats import Order
from tests.support.admin import run_admin
from tests.support.vault import Vault

DAY = 86400
REVOKE = partial(schedule_revocations, wait=None)


@pytest.fixture
def ahead():
    """Seconds by which each store's clock is ahead."""
    return defaultdict(float)


@pytest.fixture
def vault(tmp_path, monkeypatch, ahead):
    def connect(_, store_id):
        folder = tmp_path / "home" / "fragments" / store_id
        return FolderStore(folder, clock=lambda: time.time() + ahead[store_id])

    monkeypatch.setattr(DeploymentIdentity, "connect", connect)
    with closing(Vault(tmp_path / "home")) as made:
        made.key = made.add_policy("billing")
        made.sign_policy("billing")
        yield made


def advance(ahead, days, stores=range(1, 6)):
    ahead.update({f"store-{number}": days * DAY for number in stores})


def change(vault, command):
    return command(vault.context, ["billing"])[0]


def expire_in(vault, days):
    line = f"expires: {datetime.fromtimestamp(time.time() + days * DAY, UTC).date()}" if days else ""
    text = f"policy: billing\n{line}\nobjects: {{Billing__c: {{fields: [SSN__c]}}}}"
    return run_admin(vault.home, apply_policies, PolicyFiles({"file": text}))


def fragments_left(vault):
    return list(vault.cluster.fragment_states(vault.key).values()).count(FragmentState.PRESENT)


def orders(vault):
    with vault.catalog.read() as db:
        return audit_log.entries(db, get_policy(db, "billing").id, Order)


def status(vault):
    return run_admin(vault.home, read_status)[0]


@pytest.mark.parametrize("start", [lambda vault: change(vault, REVOKE), lambda vault: expire_in(vault, 0.01)])
def test_the_stores_destroy_at_the_date_and_upkeep_only_collects(vault, ahead, start):
    start(vault)
    advance(ahead, 6.9)
    assert (run_admin(vault.home, upkeep.list_due_work), fragments_left(vault)) == (set(), 5)
    advance(ahead, 9)
    assert run_admin(vault.home, upkeep.list_due_work) == {"billing has ended"}
    assert run_admin(vault.home, upkeep.run_upkeep) == upkeep.UpkeepReport(done=["billing: destroyed."])
    assert (vault.state("billing"), fragments_left(vault), orders(vault)) == ("destroyed", 0, {})
    assert len(vault.proof("billing").generations[0].receipts) == 5
    assert run_admin(vault.home, upkeep.list_due_work) == set()
    with pytest.raises(CpodError, match="cannot be undone"):
        change(vault, cancel_revocations)


def test_a_cancel_counts_only_once_k_stores_have_it(vault, ahead):
    assert change(vault, REVOKE).state == "scheduled"
    with vault.stores_down(1, 2, 3):
        result = change(vault, cancel_revocations)
        assert (result.state, result.delivery.has_quorum) == ("scheduled", False)
        assert "its date stands" in status(vault).warnings[-1]
    with vault.stores_down(1):
        report = run_admin(vault.home, upkeep.run_upkeep)
        assert [line.split(": ")[1] for line in report.waiting] == ["store-1"]
        assert vault.state("billing") == "active"
    assert run_admin(vault.home, upkeep.list_due_work)
    assert run_admin(vault.home, upkeep.run_upkeep).done == ["billing: every store has its dates."]
    advance(ahead, 30)
    assert fragments_left(vault) == 5


def test_a_store_that_missed_the_schedule_is_asked_until_it_signs(vault, ahead):
    with vault.stores_down(5):
        assert change(vault, REVOKE).delivery.has_quorum
        advance(ahead, 8)
        assert run_admin(vault.home, upkeep.run_upkeep).done == ["billing: destroyed."]
        assert status(vault).unsigned == ["store-5"]
    assert fragments_left(vault) == 1
    assert run_admin(vault.home, upkeep.list_due_work)
    assert run_admin(vault.home, upkeep.run_upkeep).waiting == []
    assert (fragments_left(vault), status(vault).unsigned) == (0, [])
    assert run_admin(vault.home, upkeep.list_due_work) == set()
    assert len(vault.proof("billing").generations[0].receipts) == 5


def test_one_wrong_clock_destroys_no_key(vault, ahead, monkeypatch):
    expire_in(vault, 30)
    advance(ahead, 400, stores=[2])
    monkeypatch.setattr("cpod.admin.lifecycle.schedules.clock", lambda: datetime(2900, 1, 1, tzinfo=UTC))
    run_admin(vault.home, upkeep.run_upkeep)
    assert (vault.state("billing"), fragments_left(vault), orders(vault)) == ("active", 4, {})


def test_no_date_is_set_while_this_clock_disagrees_with_most_stores(vault, ahead):
    advance(ahead, 6, stores=[1, 2, 3])
    for start in (lambda: change(vault, REVOKE), lambda: expire_in(vault, 3)):
        with pytest.raises(CpodError, match="clock is 518,400 seconds off"):
            start()
    assert (vault.state("billing"), status(vault).policy.expires) == ("active", None)
    assert change(vault, suspend_policies).state == "suspended"
    advance(ahead, 0, stores=[3])
    assert change(vault, REVOKE).state == "scheduled"


def test_a_restored_catalog_learns_an_extension_and_a_suspension(vault, ahead):
    expire_in(vault, 10)
    backup = vault.back_up_catalog()
    expire_in(vault, 100)
    change(vault, suspend_policies)
    extended = status(vault).dates
    vault.restore_catalog(backup)
    assert run_admin(vault.home, upkeep.is_behind_stores)
    assert "newer dates" in status(vault).warnings[-1]
    run_admin(vault.home, upkeep.run_upkeep)
    assert (vault.state("billing"), status(vault).dates) == ("suspended", extended)
    assert change(vault, resume_policies).dates.destroy_at == extended.destroy_at
    advance(ahead, 50)
    assert fragments_left(vault) == 5


def test_suspending_in_an_outage_never_repeats_an_old_date(vault, ahead):
    expire_in(vault, 10)
    backup = vault.back_up_catalog()
    assert "no longer expires" in expire_in(vault, None).warnings[0]
    vault.restore_catalog(backup)
    with vault.stores_down(1, 2, 3, 4, 5):
        assert change(vault, suspend_policies).state == "suspended"
        with pytest.raises(CpodError, match="Too few stores"):
            change(vault, resume_policies)
    run_admin(vault.home, upkeep.run_upkeep)
    advance(ahead, 50)
    assert (vault.state("billing"), fragments_left(vault)) == ("suspended", 5)


def test_an_extension_that_too_few_stores_have_is_a_failure(vault):
    expire_in(vault, 10)
    first = status(vault).dates
    with vault.stores_down(1, 2, 3), pytest.raises(CpodError, match="earlier date of destruction stands"):
        expire_in(vault, 100)
    assert status(vault).dates == first
    expire_in(vault, 100)
    assert status(vault).dates.postpones(first)


def test_stores_that_a_rotation_adds_or_misses_are_brought_up_to_date(vault, ahead):
    text = "{policy: billing, key: {fragments: {k: 3, n: %d}}, objects: {Billing__c: {fields: [SSN__c]}}}"
    run_admin(vault.home, apply_policies, PolicyFiles({"file": text % 3}))
    with vault.stores_down(5):
        assert run_admin(vault.home, rotate.rotate_key, "billing").unsigned == ("store-5",)
    assert run_admin(vault.home, upkeep.list_due_work) >= {vault.key.key_id}
    run_admin(vault.home, upkeep.run_upkeep)
    assert (fragments_left(vault), status(vault).unsigned) == (0, [])

    change(vault, REVOKE)
    run_admin(vault.home, apply_policies, PolicyFiles({"file": text % 7}))
    run_admin(vault.home, rotate.rotate_key, "billing")
    run_admin(vault.home, upkeep.run_upkeep)
    advance(ahead, 8, stores=range(1, 8))
    assert list(status(vault).key.stores.values()) == ["destroyed"] * 7


def test_revoking_destroys_a_key_that_a_crashed_rotation_left_unrecorded(vault):
    backup = vault.back_up_catalog()
    vault.add_generation("billing")
    vault.restore_catalog(backup)
    vault.add_generation("billing")
    assert vault.revoke("billing").state == "destroyed"
    assert list(vault.home.path.rglob("*.fragment")) == []
    assert len(vault.proof("billing").generations) == 2
