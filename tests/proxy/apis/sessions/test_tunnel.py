import socket
import ssl
import subprocess
import sys
from urllib.parse import urlsplit

import pytest
from aiohttp import web
from aiohttp.test_utils import make_mocked_request
from pydantic import ValidationError

from cpod import tls
from cpod.config import Config
from cpod.home import Home
from cpod.proxy.http.tunnel import read_connect
from cpod.proxy.request.addresses import keep_on_cpod
from cpod.proxy.upstream.client import Upstream, UpstreamFailure
from tests.support.named_org import MY_DOMAIN, environment, proxy_url
from tests.support.stack import DATA, deployed, error_code

SCRIPT = """
from simple_salesforce import Salesforce
sf = Salesforce(username="admin@sandbox.example", password="sandbox-password", security_token="")
made = sf.Contact.create({"LastName": "Thistlewood"})
print(sf.sf_instance, sf.Contact.get(made["id"])["LastName"])
"""


def dial(stack):
    return socket.create_connection(("127.0.0.1", urlsplit(stack.proxy.url).port), timeout=10)


def answer(stack, head):
    with dial(stack) as client:
        client.sendall(head.encode() + b"\r\n\r\n")
        return client.recv(4096).decode()


def shake_hands(stack, host):
    context = ssl.create_default_context(cafile=stack.ca)
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    with dial(stack) as client:
        for piece in (b"C", f"ONNECT {host}:443 HTTP/1.0\r\n\r".encode(), b"\n"):
            client.sendall(piece)
        assert client.recv(4096).startswith(b"HTTP/1.1 200")
        with context.wrap_socket(client, server_hostname=host) as secured:
            return secured.version()


def test_a_script_needs_only_two_variables(org):
    variables = environment(HTTPS_PROXY=proxy_url(org), REQUESTS_CA_BUNDLE=org.ca)
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=variables, capture_output=True, text=True)
    assert done.stdout == f"{MY_DOMAIN} Thistlewood\n", done.stderr
    assert org.places_holding("Thistlewood") == []


def test_other_hosts_and_ports_are_refused_and_not_dialled(org):
    with socket.create_server(("127.0.0.1", 0)) as bystander:
        port = bystander.getsockname()[1]
        for authority in (f"127.0.0.1:{port}", f"{MY_DOMAIN}:{port}", f"{MY_DOMAIN}.invalid:443", MY_DOMAIN):
            assert "403 Forbidden (CPOD_HOST_REFUSED)" in answer(org, f"CONNECT {authority} HTTP/1.1")
        bystander.setblocking(False)
        with pytest.raises(BlockingIOError):
            bystander.accept()


def test_plain_http_and_long_heads_are_refused(org):
    assert "CPOD_TLS_REQUIRED" in answer(org, f"GET http://{MY_DOMAIN}{DATA} HTTP/1.1")
    assert "CPOD_TLS_REQUIRED" in answer(org, "GET /_cpod/health HTTP/1.1")
    assert "CPOD_TOO_LARGE" in answer(org, f"CONNECT {MY_DOMAIN}:443 HTTP/1.1\r\nX: {'x' * 20_000}")


def test_neither_the_inner_host_nor_proxy_credentials_go_upstream(org, tunnelled):
    tunnelled.proxies = {"https": proxy_url(org).replace("//", "//app:hunter2@")}
    headers = {"Authorization": f"Bearer {org.sandbox.token}", "Host": "test.salesforce.com"}
    assert tunnelled.get(f"https://{MY_DOMAIN}{DATA}/limits", headers=headers).ok
    seen = org.sandbox.requests[-1].headers
    assert seen["Host"] == MY_DOMAIN
    assert "Proxy-Authorization" not in seen
    on_login_host = tunnelled.get(f"https://login.salesforce.com{DATA}/limits", headers=headers)
    assert error_code(on_login_host) == (403, "CPOD_HOST_REFUSED")


def test_a_tunnel_keeps_its_proxy_credentials_out_of_sight():
    config = Config(upstream=f"https://{MY_DOMAIN}")
    head = f"CONNECT {MY_DOMAIN.upper()}:443 HTTP/1.1\r\nproxy-authorization: Basic abc\r\n\r\n"
    tunnel = read_connect(head.encode(), config, config.hosts)
    assert tunnel.proxy_authorization == "Basic abc"
    assert "abc" not in repr(tunnel)


def test_a_new_host_needs_a_new_ca_even_beside_the_configured_certificate(tmp_path):
    issuer = Home(tmp_path, Config(upstream="https://localhost"))
    tls.create_local_ca(issuer)
    own = str(tmp_path / "tls/server.pem")
    with deployed(tmp_path, tls={"cert": own, "key": own}) as stack:
        stack.configure(login_hosts=["sso.invalid"])
        stack.restart()
        assert "CPOD_HOST_NOT_CERTIFIED" in answer(stack, "CONNECT sso.invalid:443 HTTP/1.1")
        assert "--new-ca" in stack.log.read_text()
        stack.stop()
        stack.start("--new-ca")
        assert shake_hands(stack, "sso.invalid") == "TLSv1.3"
        assert stack.session.get(f"{stack.proxy.url}/_cpod/health", verify=issuer.ca_file).ok


def test_login_hosts_default_to_salesforces_only_for_its_orgs():
    assert Config(upstream="http://127.0.0.1:1").hosts == ("127.0.0.1",)
    assert Config(upstream=f"https://{MY_DOMAIN}").hosts[1:] == (
        "login.salesforce.com",
        "test.salesforce.com",
    )
    assert Config(upstream=f"https://{MY_DOMAIN}", login_hosts=[]).hosts == (MY_DOMAIN,)


@pytest.mark.parametrize(
    "settings",
    [
        {"login_hosts": ["*.salesforce.com"]},
        {"login_hosts": ["https://login.salesforce.com"]},
        {"connect_to": {"other.invalid": "127.0.0.1:1"}},
        {"connect_to": {MY_DOMAIN: "127.0.0.1"}},
        {"public_url": "https://cpod.invalid/path"},
    ],
)
def test_bad_host_settings_are_errors(settings):
    with pytest.raises(ValidationError):
        Config(upstream=f"https://{MY_DOMAIN}", **settings)


async def test_the_upstream_client_takes_configured_origins_only():
    with socket.create_server(("127.0.0.1", 0)) as bystander:
        upstream = Upstream(Config(upstream="https://localhost"))
        with pytest.raises(UpstreamFailure, match="not a configured"):
            await upstream.send("GET", "/", {}, origin=f"http://127.0.0.1:{bystander.getsockname()[1]}")
        await upstream.aclose()


@pytest.mark.parametrize(
    ("host", "location", "expected"),
    [
        ("localhost:1", f"https://{MY_DOMAIN}:443/a?b", "https://localhost:1/a?b"),
        ("a/b", f"https://{MY_DOMAIN}/a", "/a"),
        ("localhost:1", f"https://{MY_DOMAIN}.invalid/a", f"https://{MY_DOMAIN}.invalid/a"),
    ],
)
def test_a_redirect_to_the_upstream_leads_to_cpod(host, location, expected):
    response = web.Response(status=302, headers={"Location": location})
    request = make_mocked_request("GET", "/", {"Host": host})
    keep_on_cpod(request, response, Config(upstream=f"https://{MY_DOMAIN}"))
    assert response.headers["Location"] == expected
