"""Each action that needs approval, from its request to its effect at the stores."""

import time
from datetime import timedelta

import pytest

from cpod.admin import approve, upkeep
from cpod.admin.approvals import queue as approval_queue
from cpod.admin.approvals.queue import ApprovalNeeded
from cpod.admin.approvals.request import LIFETIME_SECONDS, Unprotect, describe_request
from cpod.admin.backup import archive, restore
from cpod.admin.lifecycle.transitions import (
    cancel_revocations,
    suspend_policies,
)
from cpod.admin.policies import drop
from cpod.admin.rotation import rotate
from cpod.audit import log as audit_log
from cpod.auth import client_tokens, operators
from cpod.auth.operators import changes
from cpod.auth.operators.keyfile import OperatorSecrets
from cpod.catalog import approvals as rows
from cpod.catalog.policies import PolicyState, update_policy
from cpod.errors import CpodError
from cpod.policy import Policy
from cpod_keystore.protocol.formats import DestructionSchedule, Order
from cpod_keystore.protocol.statements import time_of
from tests.support.admin import run_admin


def request_revocation(vault, name="billing"):
    with pytest.raises(ApprovalNeeded) as needed:
        vault.revoke(name)
    return needed.value.waiting[0]


def test_revoking_now_suspends_and_takes_two_different_operators(vault):
    once = vault.sign(request_revocation(vault), "ann")
    with pytest.raises(CpodError, match="already approved"):
        vault.sign(once, "ann")
    again = vault.team.approved(once.request.statement, "ann", "ann").approvals
    twice = run_admin(vault.home, approve.add_approvals, once.request.id, again)
    with pytest.raises(ApprovalNeeded, match="1 of 2"):
        run_admin(vault.home, approve.carry_out, twice)
    assert request_revocation(vault).request.approvers == ["ann"]
    assert (vault.state("billing"), vault.fragments_left()) == ("suspended", 5)

    assert run_admin(vault.home, approve.carry_out, vault.sign(twice, "cy")).state == "destroyed"
    assert (vault.fragments_left(), vault.waiting()) == (0, [])
    assert vault.revoke("billing").state == "destroyed"


def test_an_approval_serves_no_other_policy(vault):
    other = vault.add_policy("other")
    stolen = vault.sign(request_revocation(vault), "ann", "bob").request.statement.approvals
    asked = request_revocation(vault, "other").request
    assert run_admin(vault.home, approve.add_approvals, asked.id, stolen).request.approvers == []
    order = vault.cluster.identity.sign(asked.statement.model_copy(update={"approvals": stolen}))
    assert not vault.cluster.destroy(other, order).results
    assert vault.fragments_left(other) == 5


@pytest.mark.parametrize("before", ["active", "suspended"])
def test_a_cancel_voids_approvals_at_the_stores_and_restores_the_state(vault, before):
    if before == "suspended":
        vault.change(suspend_policies)
    schedule = vault.sign(vault.schedule(), "ann", "bob").request
    order = vault.sign(request_revocation(vault), "ann", "bob").request
    assert vault.change(cancel_revocations).state == before
    assert vault.waiting() == []
    with pytest.raises(CpodError, match="No request"):
        run_admin(vault.home, approve.add_approvals, order.subject, order.statement.approvals)
    sign = vault.cluster.identity.sign
    assert not vault.cluster.destroy(vault.key, sign(order.statement)).results
    assert not vault.cluster.set_schedule(sign(schedule.statement), [vault.key]).results
    assert request_revocation(vault).request.approvers == []
    assert vault.fragments_left() == 5


def test_a_suspension_made_meanwhile_outlasts_the_cancel(vault):
    vault.schedule()
    vault.change(suspend_policies)
    assert len(vault.waiting()) == 1
    assert vault.change(cancel_revocations).state == "suspended"


def test_a_scheduled_revocation_keeps_its_request_and_can_be_cancelled_alone(vault):
    first = vault.sign(vault.schedule(timedelta(days=30)), "cy")
    assert vault.schedule() == first
    assert vault.schedule(timedelta(days=20)).request.approvers == []
    assert vault.approve().state == "scheduled"
    assert vault.change(cancel_revocations).state == "active"
    vault.days_ahead = 40
    assert vault.fragments_left() == 5


def test_upkeep_finishes_an_approved_date_and_catches_up_a_store_that_missed_it(vault):
    with vault.stores_down(5):
        vault.schedule()
        vault.approve()
    vault.days_ahead = 8
    report = run_admin(vault.home, upkeep.run_upkeep)
    assert (report.waiting, report.errors) == ([], [])
    assert (vault.state("billing"), vault.fragments_left(), vault.waiting()) == ("destroyed", 0, [])


def test_a_store_that_missed_the_approved_date_takes_a_later_schedule_that_repeats_it(vault):
    with vault.stores_down(5):
        vault.schedule()
        vault.approve()
        vault.schedule(timedelta(days=30))
    assert run_admin(vault.home, upkeep.run_upkeep).waiting == []
    assert len(set(vault.cluster.schedules_by_policy([vault.row().id])[vault.row().id].values())) == 1


def test_a_new_or_earlier_expiry_waits_and_a_later_one_does_not(vault):
    def expires():
        return Policy.from_json(vault.row().document).expires

    assert vault.apply("expires: 2090-01-01", objects="{Billing__c: {fields: [New__c]}}").waiting
    assert expires() is None
    assert "New__c" in vault.row().document
    assert vault.approve().dates.destroy_at.year == 2090
    assert not vault.apply("expires: 2090-01-01").waiting
    assert not vault.apply("expires: 2091-01-01").waiting
    assert vault.apply("expires: 2091-01-01\nwait: 1d").waiting
    assert vault.apply("expires: 2080-01-01").waiting
    assert expires() == "2091-01-01"
    assert DestructionSchedule.from_json(vault.row().schedule).destroy_at.startswith("2091-01-09")


def test_a_new_policy_protects_at_once_while_its_expiry_waits(vault):
    assert vault.apply("expires: 2090-01-01", "new", "{Case: {fields: [Note__c]}}").waiting
    assert (vault.state("new"), vault.row("new").schedule) == ("active", None)
    assert vault.approve().delivery.error is None


def test_a_rotation_keeps_the_old_key_until_approved_and_names_no_dead_one(vault):
    first = run_admin(vault.home, rotate.rotate_key, "billing")
    assert first.awaits_approval and "cpod approve" in first.error
    assert "cpod approve" in run_admin(vault.home, upkeep.run_upkeep).waiting[0]
    assert vault.fragments_left() == 5
    second = vault.approve()
    assert (second.error, second.manifest.generation, vault.fragments_left()) == (None, 2, 0)
    run_admin(vault.home, rotate.rotate_key, "billing")
    assert vault.waiting()[0].request.statement.manifests == (second.manifest.digest(),)


def test_dropping_a_field_is_approved_once_and_logged(vault):
    with pytest.raises(ApprovalNeeded):
        run_admin(vault.home, drop.drop_field, "billing", "billing__c.ssn__c")
    assert "SSN__c" in vault.row().document
    vault.approve()
    assert "SSN__c" not in vault.row().document
    with vault.catalog.read() as db:
        (logged,) = audit_log.entries(db, vault.row().id, Unprotect).values()
    vault.apply()
    with pytest.raises(ApprovalNeeded) as needed:
        run_admin(vault.home, drop.drop_field, "billing", "Billing__c.SSN__c")
    again = run_admin(vault.home, approve.add_approvals, needed.value.waiting[0].request.id, logged.approvals)
    assert again.request.missing_approvals == 2


def test_unsealing_waits(vault):
    vault.apply("access: {sealed: true, read: [{role: finance}]}")
    with pytest.raises(ApprovalNeeded, match="Unseal billing"):
        vault.apply("access: {sealed: false}")
    vault.approve()
    vault.apply("access: {sealed: false}")
    assert not Policy.from_json(vault.row().document).access.sealed


def test_a_request_expires(vault, monkeypatch):
    asked = vault.sign(request_revocation(vault), "ann")
    later = time_of(time.time() + LIFETIME_SECONDS + 1)
    for module in ("queue", "request"):
        monkeypatch.setattr(f"cpod.admin.approvals.{module}.now", lambda: later)
    assert vault.waiting() == []
    with pytest.raises(CpodError, match="expired"):
        vault.sign(asked, "bob")


def test_an_edited_catalog_destroys_nothing(vault):
    asked = request_revocation(vault)
    mallory = OperatorSecrets.generate(totp=False).derive_keys("mallory")
    roster = vault.cluster.identity.sign(changes.with_operators(vault.team.roster, [mallory.card()], 1))
    forged = asked.request.model_copy(update={"roster": roster}).approved_by("mallory", mallory.signing_key)
    with vault.catalog.write() as db:
        rows.put_request(
            db, rows.RequestRow(forged.subject, forged.to_json(), "", asked.on_approval.to_json())
        )
        audit_log.append(db, None, roster)
        update_policy(db, vault.row().id, state=PolicyState.REVOKING)
    assert "0 of 2" in run_admin(vault.home, upkeep.run_upkeep).waiting[0]
    assert vault.fragments_left() == 5
    with vault.catalog.read() as db:
        assert not audit_log.entries(db, vault.row().id, Order)


def test_a_request_cannot_pass_for_another_policys(vault):
    other, request = vault.add_policy("test-data"), request_revocation(vault).request
    assert "DESTROY billing" in describe_request(request)[0]
    renamed = vault.cluster.identity.sign(vault.key.model_copy(update={"policy": "test-data"}))
    for manifest in (other, renamed):
        with pytest.raises(CpodError, match="tampered"):
            describe_request(request.model_copy(update={"manifests": (manifest,)}))


@pytest.mark.parametrize("is_catalog_lost", [False, True])
def test_a_restore_brings_back_no_token_roster_or_request(vault, is_catalog_lost):
    with vault.catalog.write() as db:
        client_tokens.create_client_token(db, vault.cluster, "etl")
    request_revocation(vault)
    backup = run_admin(vault.home, archive.make_backup, None)
    with vault.catalog.write() as db:
        client_tokens.revoke_client_tokens(db, vault.cluster, "etl")
    run_admin(vault.home, approve.reject_request, vault.waiting()[0].request.id)
    with pytest.raises(ApprovalNeeded):
        approval_queue.require_approval(
            vault.context, changes.without_operator(vault.team.roster, "cy"), "Remove"
        )
    assert describe_request(vault.waiting()[0].request)[1].startswith("Remove cy")
    vault.approve()
    vault.catalog.close()
    if is_catalog_lost:
        vault.home.catalog_file.unlink()
    with restore.stage_restore(vault.home, backup) as plan:
        plan.replace_catalog()
    with vault.catalog.read() as db:
        assert client_tokens.live_clients(db, vault.cluster.public_key) == []
        assert operators.current_roster(db, vault.cluster).find("cy") is None
        assert rows.list_requests(db) == []
