"""Asking what has changed: queries by time, field history and conditional requests."""

from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime

import pytest

from cpod.sandbox.org.scope import Column
from tests.support.soap import fault

OLD, NEW = "2020-01-01T00:00:00", "2021-01-01T00:00:00"
BEFORE, AT = "Tue, 31 Dec 2019 23:59:59 GMT", "Wed, 01 Jan 2020 00:00:00 GMT"


@pytest.fixture
def contacts(api, set_clock):
    """The ids of 200 old contacts. Of them, 50 and 150 changed later, and 100 was deleted."""
    set_clock(OLD)
    records = [{"attributes": {"type": "Contact"}, "LastName": "a"}] * 200
    ids = [saved["id"] for saved in api.post("composite/sobjects", json={"records": records}).json()]
    set_clock(NEW)
    api.patch(f"sobjects/Contact/{ids[150]}", json={"Email": "a@x.org", "Title": "Dr"})
    api.patch(f"sobjects/Contact/{ids[50]}", json={"Phone": "1"})
    api.delete(f"sobjects/Contact/{ids[100]}")
    return ids


def test_changes_are_read_in_pages_by_id(api, contacts):
    for since, size, expected in (
        (NEW, 2, contacts[50::50]),
        (OLD, 70, contacts),
        ("2022-01-01T00:00:00", 2, []),
    ):
        found, after = [], ""
        start = f"SELECT Id FROM Contact WHERE SystemModstamp >= {since}Z"
        while page := api.select(f"{start} {after} ORDER BY Id LIMIT {size}"):
            found += [record_id for (record_id,) in page]
            after = f"AND Id > '{found[-1]}'"
        assert found == expected
    assert api.select(f"SELECT Id FROM Contact WHERE SystemModstamp > {NEW}Z") == []
    assert api.select("SELECT Id FROM Contact ORDER BY Id DESC LIMIT 1") == [(contacts[-1],)]
    assert api.select("SELECT Id FROM Contact ORDER BY Id LIMIT 1 OFFSET 5") == [(contacts[5],)]


def test_queries_for_changes_read_about_as_many_rows_as_they_return(api, contacts, monkeypatch):
    read, key = set(), Column.key
    monkeypatch.setattr(Column, "key", lambda column, row: read.add(row["Id"]) or key(column, row))
    ids, history = "SELECT Id FROM Contact WHERE SystemModstamp >=", "SELECT Field FROM ContactHistory WHERE"
    for soql, expected in (
        (f"{ids} {NEW}Z AND Id > '{contacts[50]}' ORDER BY Id LIMIT 9", [contacts[100], contacts[150]]),
        (f"{ids} {OLD}Z AND Id > '{contacts[50]}' ORDER BY Id LIMIT 2", contacts[51:53]),
        (f"{history} CreatedDate >= {NEW}Z AND Field IN ('Email', 'Phone')", ["Email", "Phone"]),
        (f"{history} ContactId IN ('{contacts[50]}', '{contacts[100]}')", ["created", "created", "Phone"]),
    ):
        read.clear()
        assert [value for (value,) in api.select(soql)] == expected
        assert 0 < len(read) <= 3


def is_tracked(api, name, field):
    where = f"EntityDefinition.QualifiedApiName = '{name}' AND QualifiedApiName = '{field}'"
    return api.select(f"SELECT IsFieldHistoryTracked FROM FieldDefinition WHERE {where}", "tooling/query")


def test_history_can_be_turned_off_and_on(api, sandbox):
    ann = api.create("Contact", LastName="a")
    for enabled, phone in ((False, "1"), (True, "2")):
        sandbox.track_history("Contact", enabled)
        api.patch(f"sobjects/Contact/{ann}", json={"Phone": phone})
        assert is_tracked(api, "Contact", "Phone") == [(enabled,)]
        assert api.get("sobjects/ContactHistory/describe").status_code == 200
    assert api.select("SELECT Field, NewValue FROM ContactHistory") == [("created", None), ("Phone", "2")]
    with pytest.raises(ValueError, match="no history"):
        sandbox.track_history("Quote", True)


@pytest.mark.parametrize("enabled", [False, True])
def test_a_custom_object_has_a_history_object_only_while_it_is_tracked(api, sandbox, enabled):
    sandbox.track_history("Billing__c", enabled)
    children = api.get("sobjects/Billing__c/describe").json()["childRelationships"]
    assert ("Histories" in [child["relationshipName"] for child in children]) == enabled
    assert (
        "Billing__History" in [each["name"] for each in api.get("sobjects").json()["sobjects"]]
    ) == enabled
    assert api.get("sobjects/Billing__History/describe").ok == enabled
    for soql in ("SELECT Id FROM Billing__History", "SELECT (SELECT Id FROM Histories) FROM Billing__c"):
        assert api.get("query", params={"q": soql}).ok == enabled
    reply = api.soap("<describeSObject><sObjectType>Billing__History</sObjectType></describeSObject>")
    assert reply.ok if enabled else fault(reply) == "INVALID_TYPE"
    assert api.get("search", params={"q": "FIND {a}"}).ok


def test_conditional_requests_go_by_the_last_modified_date(api, set_clock):
    set_clock(OLD)
    url = "sobjects/Contact/" + api.create("Contact", LastName="a")
    assert api.get(url).headers["Last-Modified"] == AT
    for since, status in ((BEFORE, 200), (AT, 304), ("nonsense", 200)):
        assert api.get(url, headers={"If-Modified-Since": since}).status_code == status
    for since, status, name in ((BEFORE, 412, "a"), ("nonsense", 400, "a"), (AT, 204, "b")):
        reply = api.patch(url, json={"LastName": "b"}, headers={"If-Unmodified-Since": since})
        assert (reply.status_code, api.get(url).json()["LastName"]) == (status, name)


def test_a_subrequest_has_its_own_conditions(api, set_clock):
    set_clock(OLD)
    url = "/services/data/v59.0/sobjects/Contact/" + api.create("Contact", LastName="a")
    parts = [
        {"method": "GET"},
        {"method": "GET", "httpHeaders": {"If-Modified-Since": AT}},
        {"method": "PATCH", "httpHeaders": {"if-unmodified-since": BEFORE}, "body": {"LastName": "b"}},
    ]
    body = {"compositeRequest": [part | {"url": url, "referenceId": f"r{n}"} for n, part in enumerate(parts)]}
    replies = api.post("composite", json=body, headers={"If-Modified-Since": AT}).json()["compositeResponse"]
    assert [reply["httpStatusCode"] for reply in replies] == [200, 304, 412]


def test_a_reply_has_a_date_and_auto_assign_is_accepted(api):
    reply = api.post("sobjects/Case", json={}, headers={"Sforce-Auto-Assign": "FALSE"})
    assert reply.status_code == 201
    assert abs(parsedate_to_datetime(reply.headers["Date"]) - datetime.now(UTC)) < timedelta(minutes=1)


def test_hiding_records_takes_both_permissions_away(api, sandbox):
    soql = "SELECT PermissionsViewAllData, PermissionsManageDataIntegrations FROM UserPermissionAccess"
    assert api.select(soql) == [(True, True)]
    sandbox.hide(api.create("Account", Name="a"))
    assert api.select(soql) == [(False, False)]
