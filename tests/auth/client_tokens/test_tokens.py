import base64
import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from cpod import tls
from cpod.admin.context import AdminContext
from cpod.admin.lifecycle import revocation, transitions
from cpod.auth import client_tokens
from cpod.catalog import clients
from cpod.errors import Refusal
from cpod.home import Home
from cpod.proxy.request.credentials import credential_in_proxy_authorization
from cpod_keystore.protocol.statements import time_of
from tests.support.named_org import environment, proxy_url
from tests.support.stack import error_code
from tests.support.tokens import changing, make_token, revoke_token

SUPPORT = {"role": "support"}
VALUE = "Thistlewood"
SCRIPT = """
from simple_salesforce import Salesforce
sf = Salesforce(username="admin@sandbox.example", password="sandbox-password", security_token="")
made = sf.Contact.create({"LastName": "Marchbanks"})
print(sf.Contact.get(made["id"])["LastName"])
"""


@pytest.fixture(scope="module")
def token(org):
    return make_token(org.home, "helpdesk", SUPPORT)


def test_unmodified_simple_salesforce_presents_a_token_through_https_proxy(org):
    def run(userinfo):
        url = proxy_url(org).replace("//", f"//{userinfo}")
        variables = environment(HTTPS_PROXY=url, REQUESTS_CA_BUNDLE=org.ca)
        return subprocess.run([sys.executable, "-c", SCRIPT], env=variables, capture_output=True, text=True)

    token = org.cpod("token", "create", "script", "--attribute", "role=support").stdout.strip()
    assert run(f"cpod:{token}@").stdout == "Marchbanks\n"
    assert run("").stdout == "[restricted]\n"
    org.cpod("token", "revoke", "script")
    refused = run(f"cpod:{token}@")
    assert (refused.stdout, "CPOD_TOKEN_REVOKED" in refused.stderr) == ("", True), refused.stderr
    for secret in (token, base64.b64encode(f"cpod:{token}".encode()).decode(), "Marchbanks"):
        assert org.places_holding(secret) == []


def test_attributes_decide_what_is_read(org, ask, token):
    assert ask(token) == VALUE
    assert ask() == ask(make_token(org.home, "sales", {"role": "sales"})) == "[restricted]"


def test_nothing_stores_or_forwards_a_token_or_its_recipient_key(org, token):
    org.call("POST", "/services/apexrest/rates", headers={"Cpod-Token": token, "X-Own": "kept"})
    assert org.sandbox.requests[-1].headers["X-Own"] == "kept"
    for headers in ({"Authorization": f"Bearer {token}"}, {"X-Own": token}, {"Cookie": f"a={token}"}):
        reply = org.call("GET", "/services/apexrest/rates", headers=headers)
        assert error_code(reply) == (403, "CPOD_TOKEN_MISPLACED")
    assert error_code(org.call("GET", f"/services/apexrest/rates?t={token}"))[1] == "CPOD_TOKEN_MISPLACED"
    assert org.places_holding(token.removeprefix(client_tokens.TOKEN_PREFIX)) == []
    assert org.places_holding(client_tokens.recipient_key_of(token).private_bytes_raw().hex()) == []


def test_a_bad_token_is_refused_rather_than_ignored(ask, token):
    for bad in (client_tokens.new_token(), token[:-1], token + "0", token.upper(), "", "é", "a.b.c"):
        assert ask(bad) == "CPOD_TOKEN_INVALID"
    assert ask(userinfo="cpod:") == ask(userinfo=f"app:{token[:-1]}") == "CPOD_TOKEN_INVALID"
    assert ask(client_tokens.new_token(), userinfo=f"cpod:{token}") == "CPOD_TWO_CREDENTIALS"
    assert ask(token, userinfo=f"cpod:{token}") == ask(userinfo=f"{token}:x") == VALUE


def test_proxy_authorization_schemes():
    assert credential_in_proxy_authorization("bearer  abc") == "abc"
    assert (
        credential_in_proxy_authorization("Negotiate abc") is credential_in_proxy_authorization(None) is None
    )
    for broken in ("Basic a", "Basic é"):
        with pytest.raises(Refusal, match="copied whole"):
            credential_in_proxy_authorization(broken)


def test_an_expired_token_is_refused(org, ask):
    assert ask(make_token(org.home, "old", SUPPORT, expires_at=time_of(time.time()))) == "CPOD_TOKEN_EXPIRED"
    assert ask(make_token(org.home, "old", SUPPORT, expires_at=time_of(time.time() + 600))) == VALUE


def test_a_revoked_token_stops_on_a_tunnel_that_is_already_open(org):
    token = make_token(org.home, "leaver")
    proxies = {"https": proxy_url(org).replace("//", f"//cpod:{token}@")}
    assert org.call("GET", "limits", direct=True, proxies=proxies).ok
    revoke_token(org.home, "leaver")
    assert error_code(org.call("GET", "limits", direct=True, proxies=proxies)) == (403, "CPOD_TOKEN_REVOKED")


def test_a_long_poll_does_not_outlast_its_token(org):
    headers, channel = {"Cpod-Token": make_token(org.home, "listener", SUPPORT)}, "/data/ContactChangeEvent"

    def say(verb, **members):
        return org.call(
            "POST", "/cometd/59.0", json=[{"channel": f"/meta/{verb}", **members}], headers=headers
        )

    me = say("handshake", version="1.0", supportedConnectionTypes=["long-polling"]).json()[0]["clientId"]
    assert say("subscribe", clientId=me, subscription=channel).json()[0]["successful"]
    with ThreadPoolExecutor() as pool:
        poll = pool.submit(say, "connect", clientId=me, connectionType="long-polling")
        while not (poll.done() or b"/meta/connect" in org.sandbox.requests[-1].body):
            time.sleep(0.01)
        revoke_token(org.home, "listener")
        org.create("Contact", LastName="Ashgrove")
        assert error_code(poll.result()) == (403, "CPOD_TOKEN_REVOKED")


def test_an_edited_row_admits_nobody_and_is_never_signed_again(org, ask):
    token = make_token(org.home, "climber", {"role": "sales"}, customer="globex")
    with changing(org.home) as (db, cluster):
        [client] = [each for each in client_tokens.list_clients(db) if each.name == "climber"]
        clients.put_statement(db, client.id, json.dumps(client.to_dict() | {"attributes": SUPPORT}))
        assert client.id not in [each.id for each in client_tokens.end_for_customer(db, cluster, "globex")]
    assert ask(token) == "CPOD_TOKEN_INVALID"


def test_a_token_works_from_its_own_device_only(org, ask):
    token = make_token(
        org.home, "bound", SUPPORT, certificate=tls.certificate_fingerprint(org.devices["laptop"])
    )
    assert ask(token, device="laptop") == ask(userinfo=f"cpod:{token}", device="laptop") == VALUE
    assert ask(token) == ask(token, device="phone") == "CPOD_TOKEN_WRONG_DEVICE"
    laptop = str(org.devices["laptop"])
    jwt = org.call("POST", "/_cpod/token", headers={"Cpod-Token": token}, cert=laptop).json()["token"]
    assert (ask(jwt, device="laptop"), ask(jwt, device="phone")) == (VALUE, "CPOD_TOKEN_WRONG_DEVICE")


def test_a_scope_takes_in_sub_accounts_and_no_other_customer(org):
    records = {
        name: org.create("Billing__c", Name=name, SSN__c=name) for name in ("acme", "acme/emea", "globex")
    }

    def readable(headers):
        read = {
            name: org.call("GET", f"sobjects/Billing__c/{one}", headers=headers)
            for name, one in records.items()
        }
        return [name for name, reply in read.items() if reply.json()["SSN__c"] == name]

    acme, emea = ({"Cpod-Token": make_token(org.home, each, customer=each)} for each in ("acme", "acme/emea"))
    assert (readable(acme), readable(emea)) == (["acme", "acme/emea"], ["acme/emea"])
    write = org.call("PATCH", f"sobjects/Billing__c/{records['globex']}", json={"SSN__c": "9"}, headers=acme)
    assert write.status_code == 403


def test_a_scope_takes_in_other_spellings_only_if_its_statement_says_so(org):
    spellings = {"plain": "Umbra Trading", "pasted": "Umbra\u00a0Trading"}
    text = "{policy: %s, customer: %s, objects: {Billing__c: {when: {Name: %s}, fields: [SSN__c]}}}"
    org.apply(*(text % (name, json.dumps(customer), name) for name, customer in spellings.items()))
    records = [org.create("Billing__c", Name=name, SSN__c=name) for name in spellings]
    wide, exact = (make_token(org.home, name, customer="Umbra Trading") for name in ("wide", "exact"))
    with changing(org.home) as (db, cluster):
        [client] = (each for each in client_tokens.list_clients(db) if each.name == "exact")
        stated = client_tokens._save(db, cluster, client.model_copy(update={"any_spelling": False}))
    assert "any_spelling" not in stated.to_json()

    def read(token):
        headers = {"Cpod-Token": token}
        return [org.call("GET", f"sobjects/Billing__c/{one}", headers=headers) for one in records]

    assert [reply.json()["SSN__c"] for reply in read(wide)] == ["plain", "pasted"]
    assert [reply.json()["SSN__c"] for reply in read(exact)] == ["plain", "[restricted]"]
    org.cpod("revoke", "--customer", "UMBRA TRADING", "--now", "--yes")
    assert [org.read("Billing__c", one)["SSN__c"] for one in records] == [None, None]
    assert {error_code(reply) for reply in read(wide) + read(exact)} == {(403, "CPOD_TOKEN_REVOKED")}


def test_a_customers_tokens_end_with_it_and_return_with_a_cancel(org):
    tokens = [make_token(org.home, each, customer=each) for each in ("initech", "initech/uk", "initechno")]
    home, names = Home.open(org.home), ["initech", "initech-uk"]

    def statuses():
        return [org.call("GET", "limits", headers={"Cpod-Token": each}).status_code for each in tokens]

    with AdminContext.open(home) as context:
        transitions.schedule_revocations(context, names, None)
        with changing(org.home) as (db, _):
            client_tokens.end_for_customer(db, context.cluster, "initech")
        assert statuses() == [403, 403, 200]
        transitions.cancel_revocations(context, names)
        assert statuses() == [200, 200, 200]
        revocation.revoke(context, names)
        assert statuses() == [403, 403, 200]
        org.apply("{policy: back, customer: initech, objects: {Lead: {fields: [Phone]}}}")
        with changing(org.home) as (db, _):
            client_tokens.end_for_customer(db, context.cluster, "initech")
        assert statuses() == [403, 403, 200]
