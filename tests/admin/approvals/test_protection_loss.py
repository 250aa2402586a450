"""Whatever `policy apply` takes away from a policy needs approval."""

import pytest

from cpod.admin.approvals.queue import ApprovalNeeded
from cpod.admin.approvals.request import describe_request
from cpod.policy import Policy
from cpod.policy.changes import plan_update
from cpod.policy.protection_loss import find_protection_losses

FINANCE = {"read": [{"role": ["finance", "audit"]}, {"username": "ann@example.com"}], "write": [{"a": "b"}]}
SEALED = {"sealed": True, "read": [{"role": "finance"}]}


def policy(name, access, field=None, when=None, **more):
    entry = {"fields": {"F__c": field or {}}, "when": when or {}}
    return Policy.model_validate({"policy": name, "access": access, "objects": {"A__c": entry}, **more})


@pytest.mark.parametrize(
    ("access", "is_looser"),
    [
        ({}, False),
        ({"read": []}, False),
        ({"read": [{"role": "audit", "region": "eu"}, {"username": "ANN@example.com"}]}, False),
        ({"read": "anyone"}, True),
        ({"read": [{"role": ["audit", "sales"]}]}, True),
        ({"read": [{"region": "eu"}]}, True),
        ({"write": "anyone"}, True),
    ],
)
def test_only_wider_rules_are_a_loss(access, is_looser):
    old = policy("p", FINANCE)
    assert bool(find_protection_losses({"p": old}, [plan_update(old, policy("p", access))])) == is_looser


@pytest.mark.parametrize(
    ("old", "new", "lost"),
    [
        ((SEALED,), ({"read": SEALED["read"]},), "no longer sealed"),
        ((FINANCE,), ({"read": FINANCE["read"]},), "write by [anyone]"),
        (({}, {"forbid": True}), ({},), "no longer forbidden"),
        ((SEALED,), (SEALED,), None),
        ((SEALED,), ({}, {"forbid": True}), None),
        (({},), (FINANCE,), None),
    ],
)
def test_a_takeover_is_a_loss_if_it_protects_less(old, new, lost):
    found = find_protection_losses(
        {"p": policy("p", *old)}, [plan_update(None, policy("q", *new, when={"Name": "x"}))]
    )
    assert lost in found["p"].takeovers[0] if lost else found == {}


def test_a_customer_that_is_left_out_stays():
    old = policy("p", {}, customer="acme")
    assert plan_update(old, policy("p", {})).policy.customer == "acme"
    assert plan_update(old, policy("p", {}, customer=None)).policy.customer is None


def test_an_approval_serves_only_the_loosening_that_it_names(vault):
    vault.apply("access: {read: [{role: finance}]}")
    takeover = ("", "other", "{Billing__c: {when: {Name: x}, fields: [SSN__c]}}")
    with pytest.raises(ApprovalNeeded):
        vault.apply(*takeover)
    assert "other takes Billing__c.SSN__c from billing" in describe_request(vault.waiting()[0].request)[1]
    vault.approve()
    with pytest.raises(ApprovalNeeded):
        vault.apply("access: {read: anyone}")
    assert "read by [anyone]" in vault.apply(*takeover).warnings[0]
    assert (vault.state("other"), vault.waiting()) == ("active", [])


def test_an_expiry_that_leaves_the_file_no_longer_waits(vault):
    vault.apply("expires: 2090-01-01")
    vault.sign(vault.waiting()[0], "ann")
    assert vault.apply("expires: 2090-01-01").waiting[0].request.approvers == ["ann"]
    vault.apply()
    assert vault.waiting() == []
