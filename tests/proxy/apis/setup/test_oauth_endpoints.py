"""The device flow, discovery, the pages for a browser, and OAuth's other lesser endpoints."""

from urllib.parse import quote

import pytest
from aiohttp import web

OAUTH = "/services/oauth2"
AUTHORIZE = f"{OAUTH}/authorize?client_id=c&redirect_uri=http%3A%2F%2Flocalhost%3A1717%2F&response_type="


@pytest.mark.parametrize(
    ("method", "target", "options"),
    [
        ("POST", f"{OAUTH}/token", {"data": {"response_type": "device_code", "client_id": "c"}}),
        (
            "POST",
            f"{OAUTH}/token",
            {"files": dict.fromkeys(("grant_type", "client_id", "code"), (None, "device"))},
        ),
        (
            "POST",
            f"{OAUTH}/token",
            {"data": {"subject_token": "s", "actor_token": "a", "actor_token_type": "t"}},
        ),
        ("GET", f"{OAUTH}/singleaccess", {}),
        (
            "GET",
            f"{OAUTH}/singleaccess?redirect_uri={quote('/a/flow.app?flowId=301000000000001AAA', '')}",
            {},
        ),
        ("POST", f"{OAUTH}/singleaccess", {"data": {"redirect_uri": "lightning/setup/SetupOneHome/home"}}),
        (
            "POST",
            f"{OAUTH}/register",
            {"json": {"client_name": "App", "redirect_uris": ["http://localhost"]}},
        ),
        ("GET", f"{AUTHORIZE}code_credentials", {}),
        ("GET", "/id/keys", {}),
        ("GET", "/.well-known/auth-configuration", {}),
    ],
)
def test_a_request_of_credentials_and_names_goes_up_as_it_came(org, method, target, options):
    reply = org.call(method, target, allow_redirects=False, **options)
    seen, body = org.sandbox.requests[-1], reply.request.body or b""
    assert (seen.target, seen.body) == (target, body if isinstance(body, bytes) else body.encode()), (
        reply.text
    )


@pytest.mark.parametrize(
    ("target", "options", "name"),
    [
        ("token", {"files": {"note": (None, "planted-8686")}}, "note"),
        (
            "singleaccess",
            {"data": {"redirect_uri": "o/new?defaultFieldValues=LastName=planted-8686"}},
            "redirect_uri",
        ),
    ],
)
def test_a_field_that_could_have_a_value_is_refused_by_name(org, target, options, name):
    reply = org.call("POST", f"{OAUTH}/{target}", **options).json()
    assert reply["error"] == "CPOD_UNKNOWN_PARAMETER"
    assert reply["error_description"].endswith(f"?{name}']")
    assert not org.places_holding("planted-8686")


@pytest.mark.parametrize("target", [f"{AUTHORIZE}code", "/secur/frontdoor.jsp?sid=00D!x&retURL=%2Fhome"])
def test_a_browser_is_sent_to_salesforces_own_page(org, target):
    reply = org.call("GET", target, allow_redirects=False)
    assert (reply.status_code, reply.headers["Location"]) == (302, org.upstream_url + target)


def test_single_access_gives_salesforces_own_address(org):
    reply = org.call("GET", f"{OAUTH}/singleaccess")
    assert reply.json()["frontdoor_uri"].startswith(f"{org.upstream_url}/secur/frontdoor.jsp?")


def test_a_login_that_would_lead_the_client_past_cpod_is_refused(org):
    assert org.call("GET", f"{AUTHORIZE}token+id_token", allow_redirects=False).status_code == 403


def test_discovery_leads_to_cpod_and_keeps_the_issuer(org):
    path = "/.well-known/openid-configuration"
    document = {"issuer": org.upstream_url, "token_endpoint": f"{org.upstream_url}{OAUTH}/token"}
    org.sandbox.fixed[path] = lambda: web.json_response(document)
    assert org.call("GET", path).json() == document | {"token_endpoint": f"{org.proxy.url}{OAUTH}/token"}
