import base64
import hmac
from urllib.parse import parse_qsl, urlsplit

import pytest
import requests
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from lxml import etree
from simple_salesforce import Salesforce, SalesforceAuthenticationFailed

from cpod.sandbox.oauth import CLIENT_ID, CLIENT_SECRET, PASSWORD
from cpod.sandbox.org.state import DEFAULT_USERNAME
from tests.support.named_org import MY_DOMAIN
from tests.support.stack import deployed

TOKEN = "/services/oauth2/token"
CLIENT = {"client_id": CLIENT_ID, "client_secret": CLIENT_SECRET}
USER = {"username": DEFAULT_USERNAME, "password": PASSWORD}
GRANT = {"grant_type": "password", **CLIENT, **USER}
APP = {"consumer_key": CLIENT_ID, "consumer_secret": CLIENT_SECRET}
KEY = rsa.generate_private_key(65537, 2048).private_bytes(
    serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
)
FLOWS = {
    "soap": ("login", USER | {"security_token": ""}),
    "soap-org": ("test", USER | {"organizationId": "00D000000000001"}),
    "password": ("login", USER | APP),
    "jwt": ("login", {"username": DEFAULT_USERNAME, "consumer_key": CLIENT_ID, "privatekey": KEY.decode()}),
    "client-credentials": ("acme.my", APP),
}


def post(stack, path, form, **options):
    return stack.session.post(stack.proxy.url + path, form, timeout=30, **options)


@pytest.mark.parametrize("mode", ["direct", "tunnel"])
@pytest.mark.parametrize("flow", FLOWS)
def test_simple_salesforce_logs_in_and_stays_on_cpod(org, tunnelled, flow, mode):
    domain, arguments = FLOWS[flow]
    address, start = urlsplit(org.proxy.url).netloc, len(org.sandbox.requests)
    if mode == "tunnel":
        client = Salesforce(domain=domain, session=tunnelled, **arguments)
    elif flow == "jwt":  # `domain` also makes the assertion's audience, which must stay Salesforce's.
        client = Salesforce(instance_url=f"{address}/{domain}", session=org.session, **arguments)
    else:
        client = Salesforce(domain=f"{address}/{domain}", session=org.session, **arguments)
    assert client.sf_instance == (MY_DOMAIN if mode == "tunnel" else address)
    assert org.sandbox.requests[start].headers["Host"] == f"{domain}.salesforce.com"

    name = f"Quillfeather-{flow}-{mode}"
    assert client.Contact.get(client.Contact.create({"LastName": name})["id"])["LastName"] == name
    assert org.places_holding(name) == []
    assert not any(secret in org.log.read_text() for secret in (PASSWORD, CLIENT_SECRET, client.session_id))


@pytest.mark.parametrize("flow", ["soap", "password"])
def test_a_wrong_password_gets_salesforces_own_error(org, tunnelled, flow):
    with pytest.raises(SalesforceAuthenticationFailed, match=r"INVALID_LOGIN|invalid_grant"):
        Salesforce(session=tunnelled, **FLOWS[flow][1] | {"password": "wrong"})


@pytest.mark.parametrize(
    ("form", "read"),
    [
        ("json", lambda reply: reply.json()),
        ("xml", lambda reply: {child.tag: child.text for child in etree.fromstring(reply.content)}),
        ("urlencoded", lambda reply: dict(parse_qsl(reply.text))),
    ],
)
def test_the_signed_id_survives_in_each_format(org, form, read):
    login = read(post(org, TOKEN, GRANT | {"format": form}))
    assert login["instance_url"] == org.proxy.url
    assert login["id"].startswith(f"https://{MY_DOMAIN}/id/")
    signature = hmac.digest(CLIENT_SECRET.encode(), (login["id"] + login["issued_at"]).encode(), "sha256")
    assert base64.b64decode(login["signature"]) == signature


def test_identity_urls_lead_to_cpod(org):
    login = post(org, TOKEN, GRANT).json()
    for path in (urlsplit(login["id"]).path, "/services/oauth2/userinfo"):
        query = {"oauth_token": login["access_token"]}
        identity = org.session.get(org.proxy.url + path, params=query).json()
        assert identity["id"] == login["id"]
        assert identity["urls"]["rest"] == f"{org.proxy.url}/services/data/v{{version}}/"
        assert identity["urls"]["profile"].startswith(f"https://{MY_DOMAIN}/")
        as_xml = etree.fromstring(post(org, path, query | {"format": "xml"}).content)
        assert as_xml.findtext("urls/rest") == identity["urls"]["rest"]
        assert org.call("GET", path, params=query).json()["error"] == "CPOD_TWO_CREDENTIALS"


def test_a_prefix_that_names_no_login_host_goes_to_the_upstream(org):
    assert post(org, f"/x.salesforce.com{TOKEN}", GRANT).ok
    assert {seen.headers["Host"] for seen in org.sandbox.requests[-2:]} == {MY_DOMAIN}


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"form": GRANT | {"note": "Zanzibar"}}, "CPOD_UNKNOWN_PARAMETER"),
        ({"form": GRANT, "params": {"note": "Zanzibar"}}, "CPOD_UNKNOWN_PARAMETER"),
        ({"form": [*GRANT.items(), ("username", "Zanzibar")]}, "CPOD_DUPLICATE_KEY"),
        ({"form": None, "json": GRANT}, "CPOD_UNSUPPORTED_ENCODING"),
        ({"form": GRANT | {"scope": "x" * 300_000}}, "CPOD_TOO_LARGE"),
        ({"form": GRANT, "headers": {"Host": "localhost/a@b"}}, "CPOD_MALFORMED_HEADER"),
    ],
)
def test_a_login_with_anything_else_is_not_sent(org, options, code):
    sent = len(org.sandbox.requests)
    reply = post(org, TOKEN, **options)
    assert (reply.status_code, reply.json()["error"]) == (400, code)
    assert len(org.sandbox.requests) == sent


@pytest.mark.parametrize("flow", ["soap", "password"])
def test_a_login_to_another_instance_is_refused(org, tunnelled, monkeypatch, flow):
    monkeypatch.setattr(org.sandbox, "my_domain", "other.invalid")
    address = urlsplit(org.proxy.url).netloc
    for options in ({"session": tunnelled}, {"session": org.session, "domain": f"{address}/login"}):
        with pytest.raises(SalesforceAuthenticationFailed, match="CPOD_WRONG_INSTANCE"):
            Salesforce(**options, **FLOWS[flow][1])


def test_a_login_to_another_org_is_refused(tmp_path):
    with deployed(tmp_path, org_id="00D000000000002") as stack:
        reply = post(stack, TOKEN, GRANT)
    assert (reply.status_code, reply.json()["error"]) == (403, "CPOD_WRONG_ORG")


def test_code_refresh_introspect_and_revoke_behind_a_public_url(tmp_path):
    with deployed(tmp_path, public_url="https://cpod.example.test/") as stack, requests.Session() as browser:
        browser.trust_env = False
        app = {"client_id": CLIENT_ID, "redirect_uri": "http://localhost/back"}
        approval = browser.get(
            f"{stack.upstream_url}/services/oauth2/authorize", params=app, allow_redirects=False
        )
        code = dict(parse_qsl(urlsplit(approval.headers["Location"]).query))
        first = post(stack, TOKEN, {"grant_type": "authorization_code"} | app | CLIENT | code).json()
        refresh = {"grant_type": "refresh_token", "refresh_token": first["refresh_token"]}
        second = post(stack, TOKEN, refresh | CLIENT).json()
        assert first["instance_url"] == second["instance_url"] == "https://cpod.example.test"

        token = {"token": second["access_token"]}
        assert post(stack, "/services/oauth2/introspect", token | CLIENT).json()["active"]
        assert post(stack, "/services/oauth2/revoke", token).ok
        assert not post(stack, "/services/oauth2/introspect", token | CLIENT).json()["active"]
