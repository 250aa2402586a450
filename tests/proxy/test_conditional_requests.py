"""Which requests keep If-Modified-Since and If-None-Match, and what clients then read."""

import json

import pytest

from tests.support.stack import BILLING, CONTACTS, DATA, deployed

LATER = "Fri, 01 Jan 2100 00:00:00 GMT"
EARLIER = "Sat, 01 Jan 2000 00:00:00 GMT"
CONDITIONS = {"If-Modified-Since": LATER, "If-None-Match": '"tag"'}
ID = "003000000000999AAA"


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("conditional")
    with deployed(folder, BILLING, CONTACTS, passthrough=["/services/apexrest/*"]) as stack:
        yield stack


def last_sent(stack, path):
    return [seen for seen in stack.sandbox.requests if seen.target.endswith(path)][-1]


def conditions_sent(stack, path):
    return {name for name in CONDITIONS if name in last_sent(stack, path).headers}


def subrequest(name, method, path, headers, **rest):
    return {"referenceId": name, "method": method, "url": f"{DATA}/{path}", "httpHeaders": headers, **rest}


def test_a_cached_record_is_read_again_after_a_suspension_and_an_erasure(stack):
    record_id = stack.create("Contact", LastName="Thistlewood")
    path = f"sobjects/Contact/{record_id}"

    def read():
        assert stack.call("GET", path, headers=CONDITIONS, direct=True).status_code == 304
        reply = stack.call("GET", path, headers=CONDITIONS)
        assert reply.status_code == 200
        return reply.json()["LastName"]

    assert read() == "Thistlewood"
    stack.cpod("suspend", "contacts")
    assert read() == "[restricted]"
    stack.cpod("resume", "contacts")
    stack.cpod("erase", "Contact", record_id, "--now", "--yes")
    assert read() is None


@pytest.mark.parametrize(
    ("method", "path", "is_kept"),
    [
        ("HEAD", f"sobjects/Contact/{ID}", False),
        ("GET", f"sobjects/contact/{ID}?fields=Title,Name", False),
        ("GET", f"sobjects/Billing__c/{ID}?fields=CardCopy__c", False),
        ("GET", f"sobjects/Case/{ID}", False),  # ContactEmail repeats the contact's.
        ("GET", f"sobjects/ContactHistory/{ID}", False),
        ("GET", f"sobjects/Account/{ID}?fields=Contacts.Email", False),
        ("GET", f"sobjects/Account/{ID}/Contacts", False),
        ("GET", "sobjects/Contact", False),  # It lists recent records by name.
        ("GET", "sobjects/Billing__c/ExternalId__c/one", False),
        ("GET", f"sobjects/Contact/listviews/{ID}/results", False),
        ("GET", f"sobjects/Missing__c/{ID}", False),
        ("GET", f"sobjects/{ID}", False),
        ("GET", f"composite/sobjects/Contact?ids={ID}&fields=Email", False),
        ("GET", "query?q=SELECT+Email+FROM+Contact", False),
        ("GET", f"quickActions/NewCase/defaultValues/{ID}", False),
        ("GET", f"ui-api/records/{ID}?fields=Contact.Email", False),
        ("GET", f"ui-api/record-ui/{ID}", False),
        ("GET", "/services/apexrest/people", False),
        ("GET", f"sobjects/Contact/{ID}?fields=Title", True),
        ("GET", f"sobjects/Account/{ID}", True),
        ("GET", "sobjects/Account/ExternalId__c/one", True),
        ("GET", f"sobjects/ContentVersion/{ID}/VersionData", True),
        ("GET", "sobjects", True),
        ("GET", "sobjects/Contact/describe/layouts", True),
        ("GET", "ui-api/object-info/Contact", True),
        ("DELETE", f"sobjects/Contact/{ID}", True),
        ("POST", "/services/apexrest/people", True),
    ],
)
def test_only_a_read_that_could_show_a_protected_value_loses_its_conditions(stack, method, path, is_kept):
    stack.call(method, path, headers=CONDITIONS)
    assert conditions_sent(stack, path) == (set(CONDITIONS) if is_kept else set())


def test_subrequests_are_judged_one_by_one(stack):
    contact = f"sobjects/Contact/{stack.create('Contact', LastName='Marchbanks')}"
    parts = [
        subrequest("a", "GET", contact, {"if-modified-since": LATER}),
        subrequest("b", "GET", f"sobjects/Account/{stack.create('Account', Name='Acme')}", CONDITIONS),
        subrequest("c", "PATCH", contact, {"If-Unmodified-Since": EARLIER}, body={"LastName": "Other"}),
    ]
    replies = stack.call("POST", "composite", json={"compositeRequest": parts}).json()["compositeResponse"]
    assert [reply["httpStatusCode"] for reply in replies] == [200, 304, 412]
    assert replies[0]["body"]["LastName"] == "Marchbanks"

    stack.call("POST", "composite/graph", json={"graphs": [{"graphId": "g", "compositeRequest": parts[:2]}]})
    [graph] = json.loads(last_sent(stack, "composite/graph").body)["graphs"]
    assert [part["httpHeaders"] for part in graph["compositeRequest"]] == [{}, CONDITIONS]


@pytest.mark.parametrize(("name", "expected"), [("Contact", set()), ("Account", set(CONDITIONS))])
def test_a_batch_loses_its_conditions_with_any_of_its_reads(stack, name, expected):
    parts = [{"method": "GET", "url": url} for url in ("v59.0/limits", f"v59.0/sobjects/{name}/{ID}")]
    stack.call("POST", "composite/batch", json={"batchRequests": parts}, headers=CONDITIONS)
    assert conditions_sent(stack, "composite/batch") == expected


def test_a_write_keeps_its_conditions(stack):
    path = f"sobjects/Contact/{stack.create('Contact', LastName='Fairweather')}"
    for since, status in ((EARLIER, 412), (LATER, 204)):
        headers = {"If-Unmodified-Since": since, "If-Match": '"tag"'}
        assert stack.call("PATCH", path, json={"LastName": "Other"}, headers=headers).status_code == status
        assert last_sent(stack, path).headers["If-Match"] == '"tag"'


def test_what_a_lead_is_converted_to_loses_its_conditions(tmp_path):
    with deployed(tmp_path, "{policy: leads, objects: {Lead: {fields: [LastName]}}}") as stack:
        contact_id, _ = stack.sandbox.convert_lead(stack.create("Lead", LastName="Quillon", Company="Acme"))
        reply = stack.call("GET", f"sobjects/Contact/{contact_id}", headers=CONDITIONS)
        assert (reply.status_code, reply.json()["LastName"]) == (200, "Quillon")
