"""Which protected fields show in a field, and the cache of those answers."""

import gc
import weakref

import pytest

from cpod.salesforce import exposure
from cpod.salesforce.exposure import cached_protected_sources, protected_sources
from cpod.salesforce.schema import SchemaNeeded
from tests.support.soql_org import Covered, Org, recorded_org, schema, small_org

POLICIES = Covered(
    *("Contact.Email", "Contact.FirstName", "Contact.MailingStreet", "Lead.Email"),
    *("Billing__c.SSN__c", "Billing__c.Home__Street__s"),
)


def sources(name, policies, org):
    return " ".join(sorted(".".join(pair) for pair in protected_sources(*name.split("."), policies, org)))


@pytest.mark.parametrize(
    ("field", "expected"),
    [
        ("CONTACT.eMail", "contact.email"),
        ("Contact.Title", ""),
        ("Contact.LastName", ""),
        ("Contact.Name", "contact.firstname"),
        ("Contact.MailingAddress", "contact.mailingstreet"),
        ("Account.Name", ""),
        ("Billing__c.Home__c", "billing__c.home__street__s"),
        ("Billing__c.Last4__c", "billing__c.ssn__c"),
        ("Billing__c.Payer__c", "contact.firstname"),
        ("Invoice__c.Ref__c", "billing__c.ssn__c"),
        ("Billing__c.Double__c", ""),
        ("Billing__c.Loop__c", ""),
        ("Billing__c.Hidden__c", "contact.email lead.email"),
        ("Billing__c.OwnerMail__c", ""),
        ("Billing__History.OldValue", "billing__c.home__street__s billing__c.ssn__c"),
        ("LeadHistory.NewValue", "lead.email"),
        ("LeadHistory.Field", ""),
        ("AccountHistory.NewValue", ""),
        ("Case.ContactEmail", "contact.email"),
        ("Case.ContactPhone", ""),
        ("CampaignMember.Email", "contact.email lead.email"),
        ("CampaignMember.Street", "contact.mailingstreet"),
        ("CampaignMember.Name", "contact.firstname"),
        ("Name.Email", "contact.email lead.email"),
        ("RecentlyViewed.Name", "contact.firstname"),
        ("acme__Billing__c.acme__SSN__c", "billing__c.ssn__c"),
        ("Billing__c.acme__Last4__c", "billing__c.ssn__c"),
    ],
)
def test_sources(field, expected):
    assert sources(field, POLICIES, small_org()) == expected


@pytest.mark.parametrize(
    ("field", "protected"),
    [("OwnerMail__c", "user.email"), ("MyMail__c", "user.email"), ("Setting__c", "keys__c.secret__c")],
)
def test_formulas_reach_typed_owners_and_globals(field, protected):
    assert sources(f"Billing__c.{field}", Covered(protected), small_org()) == protected


def test_two_namespaces_are_two_fields():
    policies = Covered("Lead.a__Key__c")
    assert sources("Lead.Key__c", policies, Org()) == "lead.a__key__c"
    assert sources("Lead.b__Key__c", policies, Org()) == ""


def test_a_part_hidden_from_the_caller_still_shows_in_its_compound():
    assert sources("Contact.Name", POLICIES, Org(schema("Contact", "Name"))) == "contact.firstname"


@pytest.mark.parametrize("field", ["Contact.Id", "Contact.CreatedDate", "User.Email", "Account.Industry"])
def test_no_needless_describe(field):
    org = small_org()
    assert sources(field, POLICIES, org) == ""
    assert not org.described


@pytest.mark.parametrize(
    ("field", "protected"),
    [
        ("Account.PersonEmail", "contact.email"),
        ("Account.Name", "contact.lastname"),
        ("Account.FirstName", "contact.firstname"),
        ("Account.Phone", "contact.phone"),
        ("Account.PersonMailingAddress", "contact.mailingcity"),
        ("Account.Languages__pc", "contact.languages__c"),
        ("Account.npe01__Home_Address__pc", "contact.otherstreet"),
        ("Account.npo02__Formula_HouseholdPhone__pc", "npo02__household__c.npo02__householdphone__c"),
        ("AccountHistory.NewValue", "contact.email"),
        ("Contact.Name", "account.lastname"),
        ("Case.ContactEmail", "account.personemail"),
    ],
)
def test_recorded_person_accounts(field, protected):
    assert sources(field, Covered(protected), recorded_org(person_accounts=True)) == protected


def test_recorded_business_accounts_repeat_nothing_of_contacts():
    policies = Covered("Contact.LastName", "Contact.Phone", "Contact.Email")
    org = recorded_org()
    assert [name for name in org.get("account").fields if sources(f"Account.{name}", policies, org)] == []


def test_recorded_lead_shows_values_only_in_their_fields_and_compounds():
    policies = Covered("Lead.LastName", "Lead.Street")
    org = recorded_org()
    showing = {name for name in org.get("lead").fields if sources(f"Lead.{name}", policies, org)}
    assert showing == {"lastname", "name", "street", "address"}


@pytest.fixture
def bill():
    return schema("Bill__c", "", parents={"Payer__r": "Payer__c"}, formulas={"Copy__c": "Payer__r.Alias__c"})


def test_a_field_is_worked_out_once(bill, monkeypatch):
    policies, org = Covered("Payer__c.Alias__c"), Org(bill, schema("Payer__c", "Alias__c"))
    first = cached_protected_sources(bill, "copy__c", policies, org)
    monkeypatch.delattr(exposure, "protected_sources")
    assert cached_protected_sources(bill, "copy__c", policies, org) == first == {("payer__c", "alias__c")}


def test_new_policies_are_obeyed_and_old_ones_let_go(bill):
    org, policies = Org(bill, schema("Payer__c", "Alias__c SSN__c")), Covered("Payer__c.SSN__c")
    assert not cached_protected_sources(bill, "copy__c", policies, org)
    policies = Covered("Payer__c.Alias__c")
    assert cached_protected_sources(bill, "copy__c", policies, org)
    old, policies = weakref.ref(policies), None
    gc.collect()
    assert old() is None


@pytest.mark.parametrize("before", [[], [schema("Payer__c", "Alias__c SSN__c")]])
def test_a_new_describe_of_another_object_is_obeyed(bill, before):
    policies = Covered("Payer__c.SSN__c")
    assert not cached_protected_sources(bill, "copy__c", policies, Org(bill, *before))
    after = schema("Payer__c", "SSN__c", formulas={"Alias__c": "SSN__c"})
    assert cached_protected_sources(bill, "copy__c", policies, Org(bill, after)) == {("payer__c", "ssn__c")}


def test_a_describe_that_has_expired_is_asked_for_again(bill):
    class Forgetful:
        def get(self, object_name):
            raise SchemaNeeded(object_name)

    policies = Covered("Payer__c.SSN__c")
    cached_protected_sources(bill, "copy__c", policies, Org(bill))
    with pytest.raises(SchemaNeeded):
        cached_protected_sources(bill, "copy__c", policies, Forgetful())
