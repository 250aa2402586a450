"""Writes, and the ways in which a write or a search could confirm a guess."""

import pytest

from tests.proxy.access.calls import CARD, bill, call, query, read
from tests.support import bulk, soap
from tests.support.stack import error_code

DENIED = (403, "CPOD_ACCESS_DENIED")


@pytest.mark.parametrize("who", [None, "acme"])
@pytest.mark.parametrize(
    "change",
    [
        {"CardNumber__c": "4000000000000002"},
        {"CardNumber__c": None},
        {"CardNumber__c": ""},
        {"Name": "acme"},
        {"Name": "nobody"},
        {"Name": "acme", "CardNumber__c": "4000000000000002"},
    ],
)
def test_others_cannot_change_clear_or_move_a_value(org, who, change):
    record = bill(org, "globex")
    assert error_code(call(org, who, "PATCH", record, json=change)) == DENIED
    seen = read(org, "ann", record)
    assert (seen["Name"], seen["CardNumber__c"]) == ("globex", CARD)


def test_a_scoped_writer_stays_within_its_customer(org):
    record = bill(org, who="acme")
    assert call(org, "acme", "PATCH", record, json={"CardNumber__c": None}).status_code == 204
    assert error_code(call(org, "acme", "PATCH", record, json={"Name": "globex"})) == DENIED
    reply = call(org, "acme", "POST", "sobjects/Billing__c", json={"Name": "globex", "CardNumber__c": CARD})
    assert error_code(reply) == DENIED


def test_bulk_and_soap_writes_are_refused_too(org):
    before = len(org.sandbox.rows("Billing__c"))
    reply = bulk.upload(org, bulk.open_job(org), f"Name,CardNumber__c\nacme,{CARD}\n")
    assert error_code(reply) == DENIED
    body = soap.envelope(f"<create>{soap.record('Billing__c', Name='acme', CardNumber__c=CARD)}</create>")
    assert soap.fault(org.call("POST", soap.PARTNER, data=body, headers=soap.HEADERS)) == DENIED[1]
    assert len(org.sandbox.rows("Billing__c")) == before


@pytest.mark.parametrize("who", [None, "intake"])
def test_a_record_written_back_with_its_masks_keeps_its_values(org, who):
    record = bill(org, Notes__c="private")
    seen = read(org, who, record)
    edited = {name: seen[name] for name in ("Name", "CardNumber__c", "Notes__c", "SSN__c")} | {"Amount__c": 5}
    reply = call(org, who, "PATCH", record, json=edited)
    assert (reply.status_code, reply.headers["Cpod-Skipped"]) == (204, "2")
    after = read(org, "ann", record)
    assert (after["CardNumber__c"], after["Notes__c"], after["Amount__c"]) == (CARD, "private", 5)


def test_a_mask_is_left_out_even_if_no_query_finds_the_record(org):
    record = bill(org)
    org.sandbox.archived.add(record.rpartition("/")[2][:15])
    reply = call(org, "intake", "PATCH", record, json={"Name": "acme", "CardNumber__c": "[restricted]"})
    assert (reply.status_code, read(org, "ann", record)["CardNumber__c"]) == (204, CARD)


def test_masks_of_a_policy_without_write_rules_are_left_out_too(org):
    contact = org.create("Contact", LastName="Keep", Email="keep@example.com")
    path, seen = f"sobjects/Contact/{contact}", org.read("Contact", contact)
    assert (
        org.call("PATCH", path, json={name: seen[name] for name in ("LastName", "Email")}).status_code == 204
    )
    after = read(org, "ann", path)
    assert (after["LastName"], after["Email"]) == ("Keep", "keep@example.com")


def test_a_right_guess_and_a_wrong_one_get_the_same_refusal(org):
    bill(org, SSN__c="900-00-0002")

    def answers(guess):
        path = f"sobjects/Billing__c/SSN__c/{guess}"
        replies = [
            query(org, "intake", f"SELECT Id FROM Billing__c WHERE SSN__c = '{guess}'"),
            query(org, "intake", f"SELECT COUNT() FROM Billing__c WHERE SSN__c NOT IN ('{guess}')"),
            call(org, "intake", "GET", path),
            call(org, "intake", "DELETE", path),
            call(org, "intake", "PATCH", path, json={"Name": "acme"}),
        ]
        assert {error_code(reply) for reply in replies} == {DENIED}
        return [reply.text for reply in replies]

    assert answers("900-00-0002") == answers("900-00-0003")


def test_a_unique_field_tells_only_readers_of_a_duplicate(org):
    bill(org, SSN__c="900-00-0004")

    def create(who, ssn):
        return call(org, who, "POST", "sobjects/Billing__c", json={"Name": "acme", "SSN__c": ssn})

    assert error_code(create("billing", "900-00-0004")) == (400, "DUPLICATE_VALUE")
    for reply in (create("intake", "900-00-0004"), create("intake", "900-00-0005")):
        assert (reply.status_code, reply.headers["Cpod-Partial"]) == (201, "Billing__c.SSN__c")
    assert (
        query(org, "ann", "SELECT Id FROM Billing__c WHERE SSN__c = '900-00-0005'").json()["totalSize"] == 1
    )


def test_a_search_covers_the_policies_that_the_caller_may_read_and_says_so(org):
    for customer in ("acme", "globex"):
        bill(org, customer, CardNumber__c="6011000000000012")
    soql = "SELECT Name FROM Billing__c WHERE CardNumber__c = '6011000000000012' ORDER BY Name"
    partial, whole = query(org, "acme", soql), query(org, "billing", soql)
    assert [each["Name"] for each in partial.json()["records"]] == ["acme"]
    assert partial.headers["Cpod-Partial"] == "Billing__c.CardNumber__c"
    assert [each["Name"] for each in whole.json()["records"]] == ["acme", "globex"]
    assert "Cpod-Partial" not in whole.headers


def test_an_upsert_never_reaches_another_customers_record(org):
    theirs, path = bill(org, "globex", SSN__c="900-00-0006"), "sobjects/Billing__c/SSN__c/900-00-0006"
    assert call(org, "acme", "GET", path).status_code == 404
    assert error_code(call(org, "acme", "PATCH", path, json={"Name": "globex"})) == DENIED
    assert call(org, "acme", "PATCH", path, json={"Name": "acme"}).status_code == 201
    assert read(org, "ann", theirs)["Name"] == "globex"
