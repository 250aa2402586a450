"""Which policy takes a record, which org is served, and how both connections are secured."""

import socket
import ssl
from contextlib import ExitStack, contextmanager
from urllib.parse import urlsplit

import pytest

from cpod.admin.init import init_home
from cpod.config import Config
from cpod.home import Home
from cpod.sandbox import Sandbox
from cpod.tls import server_context
from tests.support.stack import BILLING, DATA, deployed, error_code

CARD = "5500 0000 0000 0004"
BILL = {"CardNumber__c": CARD}


def policy(name, object_name, fields, when=None):
    condition = f"when: {{{when}}}, " if when else ""
    return f"policy: {name}\nobjects:\n  {object_name}: {{{condition}fields: [{fields}]}}\n"


@contextmanager
def deployed_for_customers(folder):
    with deployed(folder) as stack:
        stack.acme, stack.globex, stack.other = (
            stack.create("Account", direct=True, Name=name, ExternalId__c=name)
            for name in ("acme", "globex", "other")
        )
        stack.apply(
            policy("acme", "Billing__c", "CardNumber__c, SSN__c", f"Account__c: ['{stack.acme}']"),
            policy("globex", "Billing__c", "CardNumber__c, SSN__c", f"Account__c: ['{stack.globex[:15]}']"),
            policy("rest", "Billing__c", "CardNumber__c"),
            policy("unfit", "Order", "QuoteId"),
            policy("bad-field", "Lead", "Emial"),
            policy("bad-object", "Quotes", "Phone"),
        )
        yield stack


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with deployed_for_customers(tmp_path_factory.mktemp("customers")) as running:
        yield running


@pytest.fixture
def private_stack(tmp_path):
    """For a test that destroys keys."""
    with deployed_for_customers(tmp_path) as running:
        yield running


def write_every_way(stack):
    """Records written every way, by the policy that should take them."""

    def create(**fields):
        return stack.create("Billing__c", **fields)

    def patched(record_id, path=None, **fields):
        reply = stack.call("PATCH", f"sobjects/Billing__c/{path or record_id}", json=fields)
        assert reply.status_code in (200, 204), reply.text
        return record_id

    def last_of(*parts):
        replies = composite(stack, *parts).json()["compositeResponse"]
        assert all(reply["httpStatusCode"] < 300 for reply in replies), replies
        return stack.sandbox.rows("Billing__c")[-1]["Id"]

    found = {}
    for name, account in (("acme", stack.acme), ("globex", stack.globex), ("rest", stack.other)):
        short = create(Account__c=account)
        elsewhere = stack.globex if name == "acme" else stack.acme
        found[name] = {
            "18 characters": create(Account__c=account, **BILL),
            "15 characters": create(account__C=account[:15], **BILL),
            "link": create(Account__r={"ExternalId__c": "OTHER" if name == "rest" else name}, **BILL),
            "update": patched(create(Account__c=account), **BILL),
            "update by short id": patched(short, short[:15], **BILL),
            "upsert": patched(
                create(Account__c=account, ExternalId__c=name), f"ExternalId__c/{name}", **BILL
            ),
            "moved": patched(create(Account__c=elsewhere, **BILL), Account__c=account, **BILL),
            "reference": last_of(
                ("POST", "Billing__c", {"Account__c": account}), ("PATCH", "Billing__c/@{p0.id}", BILL)
            ),
        }
    found["rest"]["no account"] = create(**BILL)
    found["rest"]["new account"] = last_of(
        ("POST", "Account", {"Name": "new"}), ("POST", "Billing__c", {"Account__c": "@{p0.id}", **BILL})
    )
    reply = stack.call("POST", "composite/tree/Account", json=tree(BILL))
    found["rest"]["tree child"] = reply.json()["results"][1]["id"]
    return found


def composite(stack, *parts):
    nodes = [
        {"referenceId": f"p{place}", "method": method, "url": f"{DATA}/sobjects/{path}", "body": body}
        for place, (method, path, body) in enumerate(parts)
    ]
    return stack.call("POST", "composite", json={"compositeRequest": nodes})


def tree(fields):
    child = {"attributes": {"type": "Billing__c", "referenceId": "b"}, **fields}
    parent = {"attributes": {"type": "Account", "referenceId": "a"}, "Name": "tree"}
    return {"records": [parent | {"Billings__r": {"records": [child]}}]}


def test_a_record_that_no_policy_takes_is_refused(stack):
    ssn = {"SSN__c": "078-05-1120"}
    existing = stack.create("Billing__c", Account__c=stack.other)
    for reply in (
        stack.call("POST", "sobjects/Billing__c", json=ssn),
        stack.call("POST", "sobjects/Billing__c", json={"Account__c": stack.other, **ssn}),
        stack.call("POST", "sobjects/Billing__c", json={"Account__r": {"ExternalId__c": "none"}, **ssn}),
        stack.call("PATCH", f"sobjects/Billing__c/{existing}", json=ssn),
        stack.call("POST", "composite/tree/Account", json=tree(ssn)),
    ):
        assert error_code(reply) == (400, "CPOD_NO_POLICY")
    assert stack.places_holding(ssn["SSN__c"]) == []


def test_a_customer_that_only_salesforce_will_know_does_not_fall_back(stack):
    reply = composite(
        stack,
        ("GET", "Account/ExternalId__c/acme", None),
        ("POST", "Billing__c", {"Account__c": "@{p0.Id}", **BILL}),
    )
    assert error_code(reply) == (400, "CPOD_NO_POLICY")


def test_a_move_that_leaves_values_under_the_old_key_is_refused(stack):
    record_id = stack.create("Billing__c", Account__c=stack.acme, **BILL)
    for move in (
        {"Account__c": stack.globex},
        {"Account__c": None},
        {"Account__r": {"ExternalId__c": "globex"}},
    ):
        reply = stack.call("PATCH", f"sobjects/Billing__c/{record_id}", json=move)
        assert error_code(reply) == (400, "CPOD_POLICY_CHANGE")
    assert stack.stored("Billing__c", record_id)["Account__c"] == stack.acme


def test_one_request_cannot_move_a_record_and_write_it_under_the_old_key(stack):
    row = "Billing__c/" + stack.create("Billing__c", Account__c=stack.acme)
    for path in (row, "Billing__c/ExternalId__c/not-there-yet"):
        parts = [("PATCH", path, {"Account__c": stack.globex}), ("PATCH", path, BILL)]
        for ordered in (parts, parts[::-1]):
            assert error_code(composite(stack, *ordered)) == (400, "CPOD_POLICY_CHANGE")
    assert composite(stack, ("PATCH", row, BILL), ("PATCH", row, BILL)).status_code == 200


def test_an_upsert_key_that_old_versions_read_as_a_format_is_refused(stack):
    path = "sobjects/Billing__c/ExternalId__c/acme.json"
    reply = stack.call("PATCH", f"/services/data/v57.0/{path}", json=BILL)
    assert error_code(reply) == (400, "CPOD_MALFORMED_URL")
    assert stack.call("PATCH", path, json=BILL).status_code == 201


@pytest.mark.parametrize(
    ("object_name", "field", "value", "code"),
    [
        ("Order", "QuoteId", "0Q0000000000777", "CPOD_FIELD_UNFIT"),
        ("Lead", "Email", "misspelt@example.com", "CPOD_FIELD_NOT_FOUND"),
        ("Quote", "Phone", "555 0199 7", "CPOD_OBJECT_NOT_FOUND"),
    ],
)
def test_a_policy_that_cannot_work_stops_the_write(stack, object_name, field, value, code):
    assert error_code(stack.call("POST", f"sobjects/{object_name}", json={field: value})) == (400, code)
    assert stack.places_holding(value) == []


def test_clients_need_tls_1_3(stack):
    def handshake(newest):
        context = ssl.create_default_context(cafile=stack.ca)
        context.maximum_version = newest
        with (
            socket.create_connection(("127.0.0.1", urlsplit(stack.proxy.url).port), timeout=10) as plain,
            context.wrap_socket(plain, server_hostname="localhost") as connection,
        ):
            return connection.version()

    assert handshake(ssl.TLSVersion.TLSv1_3) == "TLSv1.3"
    with pytest.raises((ssl.SSLError, ConnectionResetError)):
        handshake(ssl.TLSVersion.TLSv1_2)


def test_each_record_dies_with_its_own_customer_and_no_other(private_stack):
    stack, scenes, revoked = private_stack, write_every_way(private_stack), set()
    for next_to_go in ("acme", "globex", None):
        for name, records in scenes.items():
            cards = {way: stack.read("Billing__c", row)["CardNumber__c"] for way, row in records.items()}
            assert cards == dict.fromkeys(records, None if name in revoked else CARD), name
        if next_to_go:
            stack.cpod("revoke", next_to_go, "--now", "--yes")
            revoked.add(next_to_go)
    reply = stack.call("POST", "sobjects/Billing__c", json={"Account__c": stack.acme, **BILL})
    assert reply.status_code == 403
    assert stack.places_holding(CARD) == []


def test_only_the_verified_host_and_the_pinned_org_are_served(tmp_path):
    init_home(tmp_path / "issuer", Config(upstream="http://127.0.0.1"))
    issuer = Home.open(tmp_path / "issuer")
    tls = server_context(issuer)
    first, second = Sandbox(record=True), Sandbox("00D000000000777", record=True)

    def write():
        return stack.call("POST", "sobjects/Billing__c", json=BILL)

    with ExitStack() as upstream, ExitStack() as proxy:
        url = upstream.enter_context(first.running(ssl_context=tls))
        stack = proxy.enter_context(deployed(tmp_path, BILLING, upstream_url=url, sandbox=first))
        untrusted = write()
        assert error_code(untrusted) == (502, "CPOD_UPSTREAM_FAILED")
        assert "Certificate" in untrusted.text
        assert first.requests == []

        stack.configure(upstream_ca=str(issuer.ca_file))
        stack.restart()
        assert write().status_code == 201

        stack.stop()
        upstream.close()
        stack.start()
        assert error_code(write()) == (502, "CPOD_UPSTREAM_FAILED")

        upstream.enter_context(second.running(urlsplit(url).port, tls))
        assert error_code(write()) == (403, "CPOD_WRONG_ORG")
        assert {seen.target for seen in second.requests} == {"/services/oauth2/userinfo"}
        assert stack.places_holding(CARD) == []
