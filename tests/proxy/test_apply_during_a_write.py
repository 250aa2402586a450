"""A write whose body is still arriving when `policy apply` returns obeys the new policy, in every API."""

import gzip
import json
from contextlib import ExitStack
from http.client import HTTPResponse
from typing import NamedTuple

import pytest
from urllib3 import encode_multipart_formdata

from tests.proxy.http.wire import connect, head
from tests.support import bulk, soap
from tests.support.stack import CONTACTS, DATA, deployed

POLICY = """
policy: billing
objects:
  Billing__c: {{fields: [Notes__c, {}]}}
  Order: {{fields: [Description, {}]}}
  ContentVersion: {{fields: [Description, {}]}}
"""
NARROW, WIDE = POLICY.format("", "", ""), POLICY.format("CardNumber__c", "PoNumber", "PathOnClient")
NOTE = "a note beside it"


class Write(NamedTuple):
    method: str
    path: str
    content_type: str
    body: bytes
    headers: tuple = ()


def as_json(method, path, document):
    return Write(method, f"{DATA}/{path}", "application/json", json.dumps(document).encode())


def as_multipart(path, parts):
    body, content_type = encode_multipart_formdata(parts)
    return Write("POST", f"{DATA}/{path}", content_type, body)


def writes(stack, moment):
    """One write by each route. Each sets a field that only WIDE protects to `<moment>-<route>.`."""

    def value(route):
        return f"{moment}-{route}."

    def fields(route):
        return {"CardNumber__c": value(route), "Notes__c": NOTE}

    def typed(route):
        return [{"attributes": {"type": "Billing__c", "referenceId": "a"}, **fields(route)}]

    def nested(route):
        url = f"{DATA}/sobjects/Billing__c"
        return [{"referenceId": "a", "method": "POST", "url": url, "body": fields(route)}]

    def elements(route):
        return "".join(f"<{name}>{text}</{name}>" for name, text in fields(route).items())

    def rows(route):
        return f"CardNumber__c,Notes__c\n{value(route)},{NOTE}\n"

    def batch(form, text):
        path = f"{bulk.ASYNC}{bulk.open_v1_job(stack, form)}/batch"
        return Write("POST", path, bulk.MEDIA_TYPES[form], text.encode())

    account = stack.create("Account", Name="Buyer")
    order = stack.create("Order", AccountId=account, EffectiveDate="2026-01-01", Status="Draft")
    record = f"sobjects/Billing__c/{stack.create('Billing__c', Order__c=order)}"
    create = as_json("POST", "sobjects/Billing__c", fields("gzip"))
    batched = {"method": "POST", "url": "v59.0/sobjects/Billing__c", "richInput": fields("batch")}
    file = json.dumps({"PathOnClient": value("multipart"), "Description": NOTE})
    mutation = "mutation($i: I) { uiapi { Billing__cCreate(input: $i) { Record { Id } } } }"
    envelope = soap.envelope(f"<create>{soap.record('Billing__c', **fields('soap'))}</create>")
    job = json.dumps({"object": "Billing__c", "operation": "insert"})
    return {
        "create": as_json("POST", "sobjects/Billing__c", fields("create")),
        "update": as_json("PATCH", record, fields("update")),
        "upsert": as_json("PATCH", f"sobjects/Billing__c/ExternalId__c/{moment}", fields("upsert")),
        "gzip": create._replace(body=gzip.compress(create.body), headers=("Content-Encoding: gzip",)),
        "xml": create._replace(content_type="application/xml", body=f"<r>{elements('xml')}</r>".encode()),
        "multipart": as_multipart(
            "sobjects/ContentVersion",
            {"entity": (None, file, "application/json"), "VersionData": ("a.txt", "text")},
        ),
        "related": as_json("PATCH", f"{record}/Order__r", {"PoNumber": value("related")}),
        "collection": as_json("POST", "composite/sobjects", {"records": typed("collection")}),
        "tree": as_json("POST", "composite/tree/Billing__c", {"records": typed("tree")}),
        "composite": as_json("POST", "composite", {"compositeRequest": nested("composite")}),
        "batch": as_json("POST", "composite/batch", {"batchRequests": [batched]}),
        "graph": as_json(
            "POST", "composite/graph", {"graphs": [{"graphId": "g", "compositeRequest": nested("graph")}]}
        ),
        "ui": as_json("POST", "ui-api/records", {"apiName": "Billing__c", "fields": fields("ui")}),
        "action": as_json(
            "POST",
            "sobjects/Account/quickActions/NewBilling",
            {"contextId": account, "record": fields("action")},
        ),
        "graphql": as_json(
            "POST", "graphql", {"query": mutation, "variables": {"i": {"Billing__c": fields("graphql")}}}
        ),
        "soap": Write("POST", soap.PARTNER, "text/xml", envelope.encode(), ('SOAPAction: ""',)),
        "bulk-multipart": as_multipart(
            "jobs/ingest",
            {"job": (None, job, "application/json"), "content": ("c", rows("bulk-multipart"), "text/csv")},
        ),
        "upload": Write("PUT", f"{DATA}/{bulk.open_job(stack)}/batches", "text/csv", rows("upload").encode()),
        "upload-csv": batch("CSV", rows("upload-csv")),
        "upload-json": batch("JSON", json.dumps([fields("upload-json")])),
        "upload-xml": batch(
            "XML",
            f'<sObjects xmlns="{bulk.NAMESPACE}"><sObject>{elements("upload-xml")}</sObject></sObjects>',
        ),
    }


def send_all_but_the_last_byte(stack, client, write):
    """The proxy says `100 Continue` only once it has begun the request, under the policies of that time."""
    lines = (f"Content-Length: {len(write.body)}", "Expect: 100-continue", *write.headers)
    if write.path.startswith(bulk.ASYNC):
        lines += (f"X-SFDC-Session: {stack.sandbox.token}",)
    client.sendall(head(stack, *lines, method=write.method, path=write.path, content_type=write.content_type))
    assert client.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n", write.path
    client.sendall(write.body[:-1])


def finish(client, write):
    client.sendall(write.body[-1:])
    with HTTPResponse(client) as reply:
        reply.begin()
        return reply.status, reply.read().decode()


def send(stack, write):
    with connect(stack) as client:
        send_all_but_the_last_byte(stack, client, write)
        return finish(client, write)


@pytest.mark.parametrize(
    "before", [[NARROW], [CONTACTS], []], ids=["a new field", "a new object", "the first policy"]
)
def test_a_write_that_is_still_arriving_does_not_go_up_in_the_clear(tmp_path, before):
    with deployed(tmp_path, *before) as stack, ExitStack() as connections:
        for route, write in writes(stack, "early").items():
            status, text = send(stack, write)
            assert status < 300 and stack.places_holding(f"early-{route}."), (route, text)

        late = writes(stack, "late")
        clients = {route: connections.enter_context(connect(stack)) for route in late}
        for route, write in late.items():
            send_all_but_the_last_byte(stack, clients[route], write)
        (tmp_path / "wide.yaml").write_text(WIDE)
        stack.cpod("policy", "apply", tmp_path / "wide.yaml")
        replies = {route: finish(clients[route], write) for route, write in late.items()}
        assert [route for route in late if stack.places_holding(f"late-{route}.")] == []

        for route, (status, text) in replies.items():
            if route.startswith("upload"):  # It is processed as it streams in, so cpod cannot start again.
                assert (status, "CPOD_POLICIES_CHANGED" in text) == (503, True), (route, text)
                status, text = send(stack, late[route])
            assert status < 300, (route, text)
        bulk.close_job(stack, late["upload"].path.removesuffix("/batches"))

        def saved(soql):
            rows = [list(row.values())[1:] for row in stack.client().query(soql)["records"]]
            return [tuple(row) for row in rows if (row[0] or "").startswith("late-")]

        assert saved("SELECT PoNumber FROM Order") == [("late-related.",)]
        assert sorted(
            saved("SELECT CardNumber__c, Notes__c FROM Billing__c")
            + saved("SELECT PathOnClient, Description FROM ContentVersion")
        ) == sorted((f"late-{route}.", NOTE) for route in late if route != "related")
        assert [route for route in late if stack.places_holding(f"late-{route}.")] == []
