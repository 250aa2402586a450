"""Requests to a proxy whose restored catalog lacks key pages, and with them their search entries."""

import json

import pytest

from tests.support import bulk
from tests.support.stack import deployed, error_code

CONTACTS = "policy: contacts\nobjects: {Contact: {fields: {Email: {search: true}}}}"
BILLING = """
policy: billing
objects: {Billing__c: {fields: {SSN__c: {search: true}, CardNumber__c: {search: true}}}}
"""
SSN, CARD = "078-05-1120", "4111111111111111"


def query(stack, text):
    return stack.call("GET", "query", params={"q": f"SELECT Id FROM {text}"})


def find(stack, text):
    return [record["Id"] for record in query(stack, text).json()["records"]]


def upsert(stack):
    return stack.call("PATCH", f"sobjects/Billing__c/SSN__c/{SSN}", json={"Name": "Upserted"})


@pytest.mark.parametrize("cure", ["merge", "drop"])
def test_what_could_miss_a_record_is_refused_until_the_pages_are_merged_or_dropped(tmp_path, cure):
    with deployed(tmp_path, CONTACTS, BILLING, upkeep_seconds=0) as stack:
        contact = stack.create("Contact", LastName="A", Email="ann@example.com")
        old = json.loads(stack.cpod("backup", "--json").stdout)["file"]
        lost = stack.create("Billing__c", SSN__c=SSN, CardNumber__c=CARD)
        newer = json.loads(stack.cpod("rotate", "billing", "--json").stdout)["backup"]
        stack.stop()
        stack.cpod("restore", old, "--yes", "--force")
        stack.start()

        job = bulk.open_job(stack, operation="upsert", externalIdFieldName="SSN__c")
        for reply in (
            query(stack, f"Billing__c WHERE CardNumber__c = '{CARD}'"),
            query(stack, f"Billing__c WHERE CardNumber__c != '{CARD}'"),
            stack.call("GET", f"sobjects/Billing__c/SSN__c/{SSN}"),
            upsert(stack),
            stack.call("POST", "sobjects/Billing__c", json={"SSN__c": SSN}),
            bulk.upload(stack, job, f"SSN__c\n{SSN}\n"),
        ):
            assert error_code(reply) == (400, "CPOD_INDEX_INCOMPLETE")
            assert "--merge" in reply.text and "cpod rotate billing --drop-missing-pages" in reply.text

        # None of these depends on the policy's index.
        assert find(stack, "Billing__c WHERE SSN__c != null") == find(stack, "Billing__c") == [lost]
        assert find(stack, "Contact WHERE Email = 'ann@example.com'") == [contact]
        new = stack.create("Billing__c", CardNumber__c=CARD)
        assert stack.read("Billing__c", new)["CardNumber__c"] == CARD
        by_clear_key = "sobjects/Billing__c/ExternalId__c/7"
        assert stack.call("PATCH", by_clear_key, json={"CardNumber__c": "5500"}).status_code == 201

        if cure == "merge":
            stack.cpod("restore", newer, "--merge")
        else:
            stack.cpod("rotate", "billing", "--drop-missing-pages", "--yes")
        found = find(stack, f"Billing__c WHERE CardNumber__c = '{CARD}'")
        assert set(found) == ({lost, new} if cure == "merge" else {new})
        assert upsert(stack).json()["created"] is (cure == "drop")
        assert not stack.places_holding(SSN)
