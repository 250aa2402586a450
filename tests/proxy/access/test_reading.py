from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.proxy.access.calls import CARD, bill, call, query, read
from tests.proxy.apis.sessions.test_cometd import Subscriber
from tests.support import bulk, soap
from tests.support.stack import error_code

MASK = "****9876"


@pytest.mark.parametrize(
    ("who", "acme", "globex"),
    [
        ("ann", CARD, CARD),
        ("billing", CARD, CARD),
        ("acme", CARD, MASK),
        ("abroad", MASK, MASK),
        ("intake", MASK, MASK),
        (None, MASK, MASK),
    ],
)
def test_rules_and_scope_decide_record_by_record(org, who, acme, globex):
    ids = [bill(org, customer)[-18:] for customer in ("acme", "globex")]
    soql = f"SELECT CardNumber__c, CardCopy__c FROM Billing__c WHERE Id IN {tuple(ids)} ORDER BY Name"
    reply = query(org, who, soql)
    found = [(each["CardNumber__c"], each["CardCopy__c"]) for each in reply.json()["records"]]
    assert found == [(acme, acme), (globex, globex)]
    assert int(reply.headers.get("Cpod-Restricted", 0)) == 2 * [acme, globex].count(MASK)


def test_a_scope_narrows_even_a_named_user_and_leaves_out_policies_of_no_customer(org):
    contact, both = org.create("Contact", LastName="Scoped"), org.by["ann"] | org.by["acme"]
    assert org.call("GET", bill(org, "globex"), headers=both).json()["CardNumber__c"] == MASK
    assert org.call("GET", f"sobjects/Contact/{contact}", headers=both).json()["LastName"] == "[restricted]"


def test_compound_fields(org):
    contact = org.create(
        "Contact", FirstName="Ida", LastName="Quill", Email="ida@example.com", MailingStreet="1 Elm Row"
    )
    seen = org.read("Contact", contact)
    assert (seen["Name"], seen["Email"]) == ("[restricted] [restricted]", "i****@example.com")
    assert seen["MailingAddress"]["street"] == "[restricted]"
    assert read(org, "ann", f"sobjects/Contact/{contact}")["Name"] == "Ida Quill"


def test_history(org):
    record = bill(org)
    assert call(org, "ann", "PATCH", record, json={"CardNumber__c": "5500000000000004"}).status_code == 204
    soql = f"SELECT OldValue, NewValue FROM Billing__History WHERE ParentId = '{record[-18:]}'"
    for who, change in (("ann", (CARD, "5500000000000004")), (None, (MASK, "****0004"))):
        assert change in [
            (row["OldValue"], row["NewValue"]) for row in query(org, who, soql).json()["records"]
        ]


def test_errors(org):
    record = bill(org)
    for who, shown in (("ann", CARD), (None, MASK)):
        reply = call(org, who, "PATCH", record, json={"Amount__c": -1})
        assert (reply.status_code, reply.json()[0]["message"]) == (400, f"No refund to {shown}.")


def test_a_token_copied_to_an_unprotected_field_is_still_masked(org):
    token = org.stored("Billing__c", bill(org)[-18:])["CardNumber__c"]
    account = org.create("Account", Name="Copy", Description=f"card {token}.", direct=True)
    assert org.read("Account", account)["Description"] == f"card {MASK}."


def test_bulk_exports_and_soap(org):
    record = bill(org, Notes__c="private", SSN__c="900-00-0001")
    soql = f"SELECT CardNumber__c, Notes__c, SSN__c FROM Billing__c WHERE Id = '{record[-18:]}'"
    masked = {"CardNumber__c": MASK, "Notes__c": "Ask <billing>", "SSN__c": "[restricted]"}
    assert bulk.rows_of(bulk.query(org, soql)) == [masked]

    body = soap.envelope(f"<query><queryString>{soql}</queryString></query>")
    reply = org.call("POST", soap.PARTNER, data=body, headers=soap.HEADERS)
    assert {name: soap.texts(reply, name)[0] for name in masked} == masked
    reply = org.call("POST", soap.PARTNER, data=body, headers=soap.HEADERS | org.by["billing"])
    assert soap.texts(reply, "CardNumber__c") == [CARD]


def test_an_export_is_judged_by_who_downloads_it(org):
    soql = f"SELECT CardNumber__c FROM Billing__c WHERE Id = '{bill(org)[-18:]}'"
    job = call(org, "billing", "POST", "jobs/query", json={"operation": "query", "query": soql}).json()["id"]
    for who, shown in (("billing", CARD), (None, MASK)):
        assert bulk.rows_of(call(org, who, "GET", f"jobs/query/{job}/results")) == [{"CardNumber__c": shown}]


def test_events(org):
    subscriber = Subscriber(org)
    with ThreadPoolExecutor() as pool:
        poll = subscriber.start_poll(pool)
        org.create("Contact", LastName="Ashgrove", Email="wren@example.com")
        payload = poll.result().json()[0]["data"]["payload"]
    assert (payload["LastName"], payload["Email"]) == ("[restricted]", "w****@example.com")


def test_a_profile_is_asked_for_once_and_its_absence_grants_nothing(org):
    path = f"sobjects/Contact/{org.create('Contact', LastName='Profiled')}"

    def as_one_with(profile):
        session = org.sandbox.add_user(f"{profile}@example.com")
        org.sandbox.profiles[session] = profile
        before = org.sandbox.profile_queries
        replies = [org.call("GET", path, headers={"Authorization": f"Bearer {session}"}) for _ in range(2)]
        return replies[1], org.sandbox.profile_queries - before

    reply, queries = as_one_with("support")
    assert (reply.json()["LastName"], queries) == ("Profiled", 1)
    assert as_one_with(400)[0].json()["LastName"] == "[restricted]"
    assert error_code(as_one_with(503)[0]) == (503, "SERVER_UNAVAILABLE")
