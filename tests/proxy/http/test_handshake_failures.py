import json
import socket
import ssl
import time
from datetime import timedelta
from urllib.parse import urlsplit

import pytest

from cpod import tls
from cpod.home import Home
from tests.support.stack import CONTACTS, deployed


@pytest.fixture
def org(tmp_path):
    with deployed(tmp_path, CONTACTS) as stack:
        yield stack


def fail_handshake(org, context):
    address = ("127.0.0.1", urlsplit(org.proxy.url).port)
    with socket.create_connection(address, timeout=10) as client, pytest.raises(OSError):
        context.wrap_socket(client, server_hostname="localhost")


def logged(org, count):
    for _ in range(200):
        lines = [
            json.loads(line) for line in org.log.read_text().splitlines() if "tls_handshake_failed" in line
        ]
        if len(lines) >= count:
            break
        time.sleep(0.05)
    return lines


def test_each_cause_is_logged_once_with_its_remedy(org):
    old = ssl.create_default_context(cafile=org.ca)
    old.maximum_version = ssl.TLSVersion.TLSv1_2
    for _ in range(5):
        fail_handshake(org, old)
    fail_handshake(org, ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
    too_old, untrusting = logged(org, 2)
    assert (too_old["cause"], untrusting["cause"]) == ("old_tls_version", "certificate_not_trusted")
    assert "tls.min_version" in too_old["advice"] and "ca.pem" in untrusting["advice"]


def test_an_expired_local_ca_is_named_as_the_cause(org, monkeypatch):
    org.create("Contact", direct=True, LastName="Clear")
    org.stop()
    monkeypatch.setattr(tls, "_CA_LIFE", timedelta(hours=1))
    tls.create_local_ca(Home.open(org.home))
    monkeypatch.setenv("CPOD_SF_ACCESS_TOKEN", org.sandbox.token)
    for command in (["serve", "--port", "0"], ["run", "true"], ["env"], ["migrate", "contacts"]):
        done = org.cpod(*command, check=False, timeout=30)
        output = done.stdout + done.stderr
        assert done.returncode == 1 and "expired on" in output and "--new-ca" in output, output
        assert "upstream_ca" not in output
