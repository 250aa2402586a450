"""The pairing of fields, against the describes of real orgs."""

import pytest

from cpod.salesforce.exposure import protected_sources, searched_sources
from cpod.salesforce.person_accounts import has_person_accounts, is_person_only, twin_of
from tests.support.soql_org import Covered, Org, recorded_org, schema


def test_only_the_recorded_org_with_person_accounts_has_them():
    assert has_person_accounts(recorded_org(person_accounts=True).get("account"))
    assert not has_person_accounts(recorded_org().get("account"))


def test_recorded_twins_pair_up_and_have_one_type():
    org = recorded_org(person_accounts=True)
    account, contact = org.get("account").fields, org.get("contact").fields
    pairs = {name: twin for name in account if (twin := twin_of("account", name))}
    assert all(twin_of("contact", twin) == name for name, twin in pairs.items())
    shown = {name: twin for name, twin in pairs.items() if twin in contact}
    assert {"personemail", "personmailingstreet", "lastname", "phone"} <= shown.keys()
    assert pairs["npe01__homeemail__pc"] == "npe01__homeemail__c"
    assert all(account[name].type == contact[twin].type for name, twin in shown.items())
    assert not any(is_person_only("account", name) for name in recorded_org().get("account").fields)


def test_no_field_of_a_recorded_business_account_is_taken_for_a_contacts():
    org = recorded_org(person_accounts=True)
    policies = Covered(*(f"contact.{name}" for name in org.get("contact").fields))
    for name, field in org.get("account").fields.items():
        if field.writable and not is_person_only("account", name):
            assert not protected_sources("account", name, policies, org, is_business=True), name


@pytest.mark.parametrize(
    ("name", "is_person", "expected"),
    [
        ("personemail", None, {("contact", "email")}),
        ("phone", None, set()),
        ("phone", True, {("contact", "phone")}),
        ("name", True, set()),
    ],
)
def test_an_index_serves_only_a_field_all_of_whose_values_it_has(name, is_person, expected):
    policies, org = (
        Covered("Contact.Email", "Contact.Phone", "Contact.LastName"),
        recorded_org(person_accounts=True),
    )
    assert searched_sources("account", name, policies, org, is_person=is_person) == expected


def test_a_packages_field_is_not_the_orgs_own_of_that_name():
    org, policies = Org(schema("Contact", "Work__c npe01__Work__c")), Covered("Contact.Work__c")
    assert not protected_sources("contact", "npe01__work__c", policies, org)
    assert protected_sources("contact", "npe01__work__c", policies, Org(schema("Contact", "npe01__Work__c")))


@pytest.mark.parametrize(
    ("field", "protected"),
    [
        ("site__c.home__statecode__s", "site__c.home__state__s"),
        ("account.home__street__ps", "contact.home__street__s"),
        ("campaignmember.statecode", "contact.mailingstate"),
        ("emailmessage.htmlbody", "emailmessage.textbody"),
        ("contactpointemail.emailmailbox", "contactpointemail.emailaddress"),
    ],
)
def test_fields_that_salesforce_fills_from_each_other(field, protected):
    assert protected_sources(*field.split("."), Covered(protected), Org()) == {tuple(protected.split("."))}
