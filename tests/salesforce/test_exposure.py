import pytest

from cpod.salesforce.exposure import protected_sources
from tests.support.soql_org import Covered, Org, recorded_org, schema, small_org

COVERED = Covered(
    *("Contact.Email", "Contact.FirstName", "Contact.MailingStreet", "Lead.Email"),
    *("Billing__c.SSN__c", "Billing__c.Home__Street__s"),
)


def sources(name, coverage, org):
    return " ".join(sorted(".".join(pair) for pair in protected_sources(*name.split("."), coverage, org)))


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
    assert sources(field, COVERED, small_org()) == expected


@pytest.mark.parametrize(
    ("field", "covered"),
    [("OwnerMail__c", "user.email"), ("MyMail__c", "user.email"), ("Setting__c", "keys__c.secret__c")],
)
def test_formulas_reach_typed_owners_and_globals(field, covered):
    assert sources(f"Billing__c.{field}", Covered(covered), small_org()) == covered


def test_two_namespaces_are_two_fields():
    coverage = Covered("Lead.a__Key__c")
    assert sources("Lead.Key__c", coverage, Org()) == "lead.a__key__c"
    assert sources("Lead.b__Key__c", coverage, Org()) == ""


def test_a_part_hidden_from_the_caller_still_shows_in_its_compound():
    assert sources("Contact.Name", COVERED, Org(schema("Contact", "Name"))) == "contact.firstname"


@pytest.mark.parametrize("field", ["Contact.Id", "Contact.CreatedDate", "User.Email", "Account.Industry"])
def test_no_needless_describe(field):
    org = small_org()
    assert sources(field, COVERED, org) == ""
    assert not org.described


@pytest.mark.parametrize(
    ("field", "covered"),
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
def test_recorded_person_accounts(field, covered):
    assert sources(field, Covered(covered), recorded_org(person_accounts=True)) == covered


def test_recorded_business_accounts_repeat_nothing_of_contacts():
    coverage = Covered("Contact.LastName", "Contact.Phone", "Contact.Email")
    org = recorded_org()
    assert [name for name in org.get("account").fields if sources(f"Account.{name}", coverage, org)] == []


def test_recorded_lead_shows_values_only_in_their_fields_and_compounds():
    coverage = Covered("Lead.LastName", "Lead.Street")
    org = recorded_org()
    showing = {name for name in org.get("lead").fields if sources(f"Lead.{name}", coverage, org)}
    assert showing == {"lastname", "name", "street", "address"}
