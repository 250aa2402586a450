"""What `plan_update` reports for each kind of edit to a policy."""

import pytest

from cpod.policy import Policy
from cpod.policy.changes import plan_update
from cpod.policy.protection_loss import find_protection_losses


def policy(fields=("Email",), regions=("eu",), **settings):
    contact = {"when": {"Region__c": list(regions)}, "fields": list(fields)}
    return Policy.model_validate({"policy": "p", "objects": {"Contact": contact}, **settings})


def lines(update):
    return [f"{change.kind} {change.subject}: {change.detail}" for change in update.changes]


def test_a_new_policy_lists_its_key_and_all_that_is_not_a_default():
    update = plan_update(None, policy(customer="acme", access={"write": []}))
    assert lines(update) == [
        "added key: rsa-3072, 3 of 5 fragments, keys_per_wrap 1024",
        "added customer: acme",
        "added access write: nobody",
        "added Contact when Region__c: eu",
        "added Contact.Email: encrypted",
    ]
    assert update.is_new
    assert ([rule.field for rule in update.new_rules], update.widened_rules) == (["Email"], [])


@pytest.mark.parametrize(
    ("edit", "expected", "new_fields", "widened_fields"),
    [
        ({}, [], [], []),
        ({"fields": ["EMAIL"], "regions": ["EU"]}, [], [], []),
        ({"wait": "1d"}, ["changed wait: 1d (was 7d)"], [], []),
        ({"customer": "acme"}, ["added customer: acme"], [], []),
        ({"access": {"read": []}}, ["changed access read: nobody (was anyone)"], [], []),
        (
            {"fields": [{"Email": {"search": True}}]},
            ["changed Contact.Email: encrypted, search (was encrypted)"],
            [],
            [],
        ),
        (
            {"fields": ["Phone"]},
            ["added Contact.Phone: encrypted", "kept Contact.Email: not in the file, still encrypted"],
            ["Phone"],
            [],
        ),
        (
            {"regions": ["us"]},
            ["added Contact when Region__c: us", "kept Contact when Region__c: eu still in force"],
            [],
            ["Email"],
        ),
        (
            {"fields": ["Email", "Phone"], "regions": ["eu", "us"]},
            ["added Contact when Region__c: us", "added Contact.Phone: encrypted"],
            ["Phone"],
            ["Email"],
        ),
    ],
)
def test_an_edit_is_reported_with_the_rules_that_reach_new_records(
    edit, expected, new_fields, widened_fields
):
    update = plan_update(policy(), policy(**edit))
    assert lines(update) == expected
    assert update.has_effect == bool(expected)
    assert [rule.field for rule in update.new_rules] == new_fields
    assert [rule.field for rule in update.widened_rules] == widened_fields


@pytest.mark.parametrize(
    ("before", "edit", "after", "expected"),
    [
        ([], {"person": "Email"}, ("Email",), ["added Case person: Email"]),
        (["Email"], {"person": "EMAIL"}, ("EMAIL",), []),
        (["Email"], {"person": "ContactId"}, ("ContactId",), ["changed Case person: ContactId (was Email)"]),
        (["Email"], {"person": []}, (), ["changed Case person: none (was Email)"]),
        (["Email"], {}, ("Email",), ["kept Case person: not in the file, still Email"]),
        ([], {}, (), []),
    ],
)
def test_person_changes_freely_but_only_when_the_file_says_so(before, edit, after, expected):
    current = policy(objects={"Case": {"fields": ["Subject"], "person": before}})
    update = plan_update(current, policy(objects={"Case": {"fields": ["Subject"], **edit}}))
    assert (update.policy.objects["Case"].person, lines(update)) == (after, expected)
    assert find_protection_losses({"p": current}, [update]) == {}


def test_an_object_that_the_file_omits_keeps_its_person():
    update = plan_update(policy(objects={"Case": {"fields": ["Subject"], "person": "ContactId"}}), policy())
    assert update.policy.objects["Case"].person == ("ContactId",)
    assert "kept Case person: not in the file, still ContactId" in lines(update)
