"""An upsert shows whether a record has a value, so it needs `read` on the policy that governs its key."""

import json

import pytest

from tests.support import bulk, soap
from tests.support.stack import DATA, Stack, deployed
from tests.support.tokens import make_token

# Both policies protect SSN__c. Only the second protects ExternalId__c.
READABLE = """
policy: readable
access: {read: [{role: [clerk, auditor]}], write: anyone}
objects:
  Billing__c: {when: {Name: readable}, fields: {SSN__c: {search: true}}}
"""
WRITE_ONLY = """
policy: write-only
access: {read: [{role: auditor}], write: anyone}
objects:
  Billing__c: {when: {Name: write-only}, fields: {SSN__c: {search: true}, ExternalId__c: {search: true}}}
"""


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("upserting"), READABLE, WRITE_ONLY) as running:
        yield running


@pytest.fixture(scope="module")
def callers(stack):
    """By role, the same proxy as a caller who presents that role's client token."""
    found = {}
    for role in ("clerk", "auditor"):
        caller = found[role] = Stack(stack.folder, stack.sandbox, stack.upstream_url)
        caller.proxy = stack.proxy
        caller.session.headers["Cpod-Token"] = make_token(stack.home, role, {"role": role})
    yield found
    for caller in found.values():
        caller.session.close()


def path_and_body(key, fields):
    return f"sobjects/Billing__c/{key}/{fields[key]}", {name: fields[name] for name in fields.keys() - {key}}


def subrequests(key, fields):
    path, body = path_and_body(key, fields)
    return [{"referenceId": "a", "method": "PATCH", "url": f"{DATA}/{path}", "body": body}]


def as_csv(fields):
    return f"{','.join(fields)}\n{','.join(fields.values())}\n"


def by_rest(caller, key, fields):
    path, body = path_and_body(key, fields)
    return caller.call("PATCH", path, json=body)


def by_collection(caller, key, fields):
    records = [{"attributes": {"type": "Billing__c"}, **fields}]
    return caller.call("PATCH", f"composite/sobjects/Billing__c/{key}", json={"records": records})


def by_composite(caller, key, fields):
    return caller.call("POST", "composite", json={"compositeRequest": subrequests(key, fields)})


def by_graph(caller, key, fields):
    graph = {"graphId": "g", "compositeRequest": subrequests(key, fields)}
    return caller.call("POST", "composite/graph", json={"graphs": [graph]})


def by_batch(caller, key, fields):
    path, body = path_and_body(key, fields)
    part = {"method": "PATCH", "url": f"v59.0/{path}", "richInput": body}
    return caller.call("POST", "composite/batch", json={"batchRequests": [part]})


def by_soap(caller, key, fields):
    call = f"<externalIDFieldName>{key}</externalIDFieldName>{soap.record('Billing__c', **fields)}"
    body = soap.envelope(f"<upsert>{call}</upsert>")
    return caller.call("POST", soap.PARTNER, data=body, headers=soap.HEADERS)


def by_bulk_2(caller, key, fields):
    job = bulk.open_job(caller, operation="upsert", externalIdFieldName=key)
    reply = bulk.upload(caller, job, as_csv(fields))
    bulk.close_job(caller, job, "UploadComplete" if reply.ok else "Aborted")
    return reply


def by_bulk_2_multipart(caller, key, fields):
    job = json.dumps({"object": "Billing__c", "operation": "upsert", "externalIdFieldName": key})
    parts = {"job": (None, job, "application/json"), "content": ("content", as_csv(fields), "text/csv")}
    return caller.call("POST", "jobs/ingest", files=parts)


def by_bulk_1(caller, key, fields):
    job = {"operation": "upsert", "object": "Billing__c", "externalIdFieldName": key, "contentType": "JSON"}
    job_id = bulk.id_in(bulk.v1(caller, "POST", "", json.dumps(job), "JSON"))
    return bulk.v1(caller, "POST", f"/{job_id}/batch", json.dumps([fields]), "JSON")


every_api = pytest.mark.parametrize(
    "upsert",
    [
        *(by_rest, by_collection, by_composite, by_graph, by_batch),
        *(by_soap, by_bulk_2, by_bulk_2_multipart, by_bulk_1),
    ],
)


def amount_of(stack, record_id):
    return stack.stored("Billing__c", record_id)["Amount__c"]


@every_api
@pytest.mark.parametrize("key", ["SSN__c", "ExternalId__c"])
def test_a_caller_cannot_upsert_by_a_field_that_it_may_only_write(stack, callers, upsert, key):
    taken, free = (f"{guess}-{key}-{upsert.__name__}" for guess in ("taken", "free"))
    record_id = callers["clerk"].create("Billing__c", Name="write-only", **{key: taken})
    before = stack.sandbox.rows("Billing__c")

    def attempt(role, value):
        return upsert(callers[role], key, {key: value, "Name": "write-only", "Amount__c": "7"})

    right_guess, wrong_guess = attempt("clerk", taken), attempt("clerk", free)
    assert not right_guess.ok and "CPOD_ACCESS_DENIED" in right_guess.text
    assert (right_guess.status_code, right_guess.text) == (wrong_guess.status_code, wrong_guess.text)
    assert stack.sandbox.rows("Billing__c") == before

    assert attempt("auditor", taken).ok
    assert amount_of(stack, record_id) == 7
    assert stack.places_holding(taken) == stack.places_holding(free) == []


@every_api
def test_the_same_caller_can_upsert_under_the_policy_that_it_may_read(stack, callers, upsert):
    fields = {"SSN__c": f"own-{upsert.__name__}", "Name": "readable"}
    record_id = callers["clerk"].create("Billing__c", **fields)
    assert upsert(callers["clerk"], "SSN__c", fields | {"Amount__c": "7"}).ok
    assert amount_of(stack, record_id) == 7
