"""Merging, converting, cloning, purging and restoring."""

import pytest

from tests.support.soap import record, texts

OLD, NEW = "2020-01-01T00:00:00", "2021-01-01T00:00:00"
LEAD = {"LastName": "Lee", "Company": "Acme", "Email": "lee@x.org", "Phone": "1", "City": "Oslo"}


def changed_since(api, name, moment=NEW):
    return {each for (each,) in api.select(f"SELECT Id FROM {name} WHERE SystemModstamp >= {moment}Z")}


def convert(api, **members):
    members = {"convertedStatus": "Qualified", "doNotCreateOpportunity": "true", **members}
    inner = "".join(f"<{name}>{value}</{name}>" for name, value in members.items())
    return api.soap(f"<convertLead><leadConverts>{inner}</leadConverts></convertLead>")


def test_merge_fills_the_master_and_moves_the_children(api, sandbox, set_clock):
    set_clock(OLD)
    master = api.create("Contact", LastName="Master", Phone="1")
    first = api.create("Contact", LastName="First", Phone="2", Email="first@x.org", ExternalId__c="x")
    second = api.create("Contact", LastName="Second", Email="second@x.org", Title="Dr")
    case, lead = api.create("Case", ContactId=second), api.create("Lead", **LEAD)
    sandbox.convert_lead(lead, first)
    set_clock(NEW)
    sandbox.merge(master[:15], first, second[:15])

    fields = "LastName, Phone, Email, Title, ExternalId__c, MasterRecordId"
    assert api.read("Contact", master, fields) == ("Master", "1", "first@x.org", "Dr", "x", None)
    losers = api.select("SELECT Id, MasterRecordId, Email FROM Contact WHERE IsDeleted = true")
    assert losers == [(first, master, "first@x.org"), (second, master, "second@x.org")]
    assert api.read("Case", case, "ContactId, ContactEmail") == (master, "first@x.org")
    assert api.read("Lead", lead, "ConvertedContactId") == (master,)
    assert changed_since(api, "Contact") == {master, first, second}
    assert changed_since(api, "Case") == {case}


@pytest.mark.parametrize(
    ("name", "values"),
    [("Account", {"Name": "a"}), ("Contact", {"LastName": "a"}), ("Lead", LEAD), ("Case", {})],
)
def test_a_soap_merge_names_the_master_until_the_loser_is_undeleted(api, set_clock, name, values):
    set_clock(OLD)
    master, loser = api.create(name, **values), api.create(name, **values, Description="Lost")
    set_clock(NEW)
    request = f"{record(name, tag='masterRecord', Id=master)}<recordToMergeIds>{loser}</recordToMergeIds>"
    assert texts(api.soap(f"<merge><request>{request}</request></merge>"), "mergedRecordIds") == [loser]
    assert api.read(name, loser, "IsDeleted, MasterRecordId") == (True, master)
    assert api.read(name, master, "Description") == (None,)
    assert changed_since(api, name) == {master, loser}
    api.soap(f"<undelete><ids>{loser}</ids></undelete>")
    assert api.read(name, loser, "IsDeleted, MasterRecordId") == (False, None)


def test_a_merged_account_is_not_its_own_parent(api, sandbox):
    parent = api.create("Account", Name="Parent")
    master = api.create("Account", Name="Master", ParentId=parent)
    sandbox.merge(master, parent, api.create("Account", Name="Child", ParentId=master))
    assert api.read("Account", master, "ParentId") == (None,)


def test_what_salesforce_refuses_changes_nothing(api, sandbox):
    ann, bob = (api.create("Contact", LastName=name) for name in ("Ann", "Bob"))
    lead, converted = api.create("Lead", **LEAD), api.create("Lead", **LEAD)
    employee, _ = sandbox.convert_lead(converted)
    other = api.create("Account", Name="Other")
    before = sandbox.backup()
    for code, action, *ids in (
        ("INVALID_ID_FIELD", sandbox.merge, ann, bob, ann),
        ("MALFORMED_ID", sandbox.merge, ann, bob, lead),
        ("CANNOT_UPDATE_CONVERTED_LEAD", sandbox.merge, lead, converted),
        ("CANNOT_UPDATE_CONVERTED_LEAD", sandbox.convert_lead, converted),
        ("FIELD_INTEGRITY_EXCEPTION", sandbox.convert_lead, lead, employee, other),
        ("NOT_FOUND", sandbox.clone, "003000000000000"),
        ("not the id", sandbox.purge, "nonsense"),
    ):
        with pytest.raises(ValueError, match=code):
            action(*ids)
    assert sandbox.backup() == before


def test_converting_a_lead_creates_a_contact_and_an_account(api, sandbox, set_clock):
    set_clock(OLD)
    sandbox.setup.map_lead_field("ExternalId__c", "Contact", "Department")
    lead = api.create("Lead", **LEAD, Description="Notes", ExternalId__c="x")
    set_clock(NEW)
    contact, account = sandbox.convert_lead(lead)

    fields = "AccountId, Name, Email, Phone, MailingCity, Description, Department, ExternalId__c"
    assert api.read("Contact", contact, fields) == (
        account,
        "Lee",
        "lee@x.org",
        "1",
        "Oslo",
        "Notes",
        "x",
        None,
    )
    assert api.read("Account", account, "Name, Phone, BillingCity, Description") == (
        "Acme",
        "1",
        "Oslo",
        None,
    )
    fields = "IsConverted, ConvertedContactId, ConvertedAccountId, Email, Status"
    assert api.read("Lead", lead, fields) == (True, contact, account, "lee@x.org", "Closed - Converted")
    assert api.select("SELECT Id FROM Lead WHERE ConvertedDate > 2020-01-01") == [(lead,)]
    assert changed_since(api, "Lead") == {lead}
    for path in (lead, "ExternalId__c/x"):
        reply = api.patch(f"sobjects/Lead/{path}", json={"Phone": "2"})
        assert (reply.status_code, reply.json()[0]["errorCode"]) == (400, "CANNOT_UPDATE_CONVERTED_LEAD")


def test_only_a_conversion_converts_a_lead(api):
    lead = api.create("Lead", **LEAD, IsConverted=False)
    assert api.patch(f"sobjects/Lead/{lead}", json={"IsConverted": True}).status_code == 400
    assert api.post("sobjects/Lead", json=LEAD | {"IsConverted": True}).status_code == 400
    assert api.select("SELECT IsConverted FROM Lead") == [(False,)]


def test_converting_fills_only_the_empty_fields_of_existing_records(api, sandbox, set_clock):
    set_clock(OLD)
    account = api.create("Account", Name="Old")
    ann = api.create("Contact", LastName="Ann", Phone="9", AccountId=account)
    set_clock(NEW)
    assert sandbox.convert_lead(api.create("Lead", **LEAD), ann) == (ann, account)
    assert api.read("Contact", ann, "LastName, Phone, Email") == ("Ann", "9", "lee@x.org")
    assert api.read("Account", account, "Name, Phone") == ("Old", "1")
    assert (changed_since(api, "Contact"), changed_since(api, "Account")) == ({ann}, {account})
    history = api.select(f"SELECT Field, NewValue FROM ContactHistory WHERE CreatedDate >= {NEW}Z")
    assert history == [("Email", "lee@x.org"), ("MailingCity", "Oslo"), ("contactUpdatedByLead", None)]


def test_convert_lead_by_soap(api):
    first, second = (api.create("Lead", **LEAD, LeadSource=source) for source in ("Web", "Fair"))
    reply = convert(api, leadId=first)
    [contact], [account] = texts(reply, "contactId"), texts(reply, "accountId")
    assert (texts(reply, "leadId"), texts(reply, "success")) == ([first], ["true"])
    assert api.read("Lead", first, "ConvertedContactId, Status") == (contact, "Qualified")
    for code, members in (
        ("CANNOT_UPDATE_CONVERTED_LEAD", {"leadId": first}),
        ("REQUIRED_FIELD_MISSING", {"leadId": second, "contactId": contact}),
        ("REQUIRED_FIELD_MISSING", {"leadId": second, "convertedStatus": ""}),
    ):
        assert texts(convert(api, **members), "statusCode") == [code]
    convert(api, leadId=second, contactId=contact, accountId=account, overwriteLeadSource="true")
    assert api.select("SELECT Id, LeadSource FROM Contact") == [(contact, "Fair")]


def test_a_clone_has_everything_but_the_unique_fields(api, sandbox, set_clock):
    set_clock(OLD)
    ann = api.create("Contact", LastName="Ann", Email="ann@x.org", Description="Notes", ExternalId__c="x")
    set_clock(NEW)
    clone = sandbox.clone(ann)
    assert api.read("Contact", clone, "Name, Email, Description, ExternalId__c") == (
        "Ann",
        "ann@x.org",
        "Notes",
        None,
    )
    assert changed_since(api, "Contact") == {clone}
    sandbox.clone(api.create("Case", Subject="a"))
    assert api.select("SELECT CaseNumber, Subject FROM Case") == [("00001000", "a"), ("00001001", "a")]


def test_purge_leaves_nothing_of_a_live_or_a_deleted_record(api, sandbox):
    ann, bob = (api.create("Contact", LastName=name, Email=f"{name}@x.org") for name in ("Ann", "Bob"))
    case = api.create("Case", ContactId=ann)
    api.delete(f"sobjects/Contact/{bob}")
    sandbox.purge(ann)
    sandbox.purge(bob[:15])
    assert api.select("SELECT Id FROM Contact") == api.select("SELECT Id FROM ContactHistory") == []
    assert api.read("Case", case, "ContactId, ContactEmail") == (None, None)


@pytest.mark.parametrize("touch", [False, True])
def test_a_restore_stamps_what_it_changes_only_if_asked(api, sandbox, set_clock, touch):
    set_clock(OLD)
    same, edited, purged = (api.create("Contact", LastName=name) for name in "abc")
    backup = sandbox.backup()
    api.patch(f"sobjects/Contact/{edited}", json={"LastName": "x"})
    sandbox.purge(purged)
    api.create("Contact", LastName="Later")
    sandbox.restore(backup, touch=touch)
    assert api.select("SELECT Id, LastName FROM Contact") == [(same, "a"), (edited, "b"), (purged, "c")]
    assert changed_since(api, "Contact") == ({edited, purged} if touch else set())
