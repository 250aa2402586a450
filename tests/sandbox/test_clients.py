import base64
import hmac
import signal
import ssl
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import pytest
import requests
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from simple_salesforce import Salesforce, SalesforceMalformedRequest

CLIENT = {"client_id": "sandbox-client", "client_secret": "sandbox-secret"}
COMMAND = [sys.executable, "-c", "import typer, cpod.cli.sandbox as s; typer.run(s.sandbox)", "--port"]


@pytest.fixture
def pem(tmp_path):
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string("CN=sandbox")
    now, day = datetime.now(UTC), timedelta(days=1)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), critical=False)
        .sign(key, hashes.SHA256())
    )
    encoding = serialization.Encoding.PEM
    private = key.private_bytes(encoding, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path = tmp_path / "sandbox.pem"
    path.write_bytes(certificate.public_bytes(encoding) + private)
    return str(path)


def test_simple_salesforce_over_tls(sandbox, pem):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem)
    with sandbox.running(ssl_context=context) as url, requests.Session() as session:
        session.trust_env, session.verify = False, pem
        sf = Salesforce(instance_url=url, session_id=sandbox.token, session=session)
        account = sf.Account.create({"Name": "Acme"})["id"]
        quote = sf.Quote.create({"Name": "Q", "AccountId": account})["id"]
        order = {"AccountId": account, "QuoteId": quote, "EffectiveDate": "2030-01-01", "Status": "Draft"}
        assert sf.Billing__c.upsert("SSN__c/1+2", {"Order__c": sf.Order.create(order)["id"]}) == 201
        (billing,) = sf.query_all("SELECT Id, Order__r.Quote.Account.Name FROM Billing__c")["records"]
        assert billing["Order__r"]["Quote"]["Account"]["Name"] == "Acme"
        assert sf.Billing__c.get_by_custom_id("SSN__c", "1+2")["Id"] == billing["Id"]
        with pytest.raises(SalesforceMalformedRequest):
            sf.Account.update(account, {"Name": None})
        assert sf.Billing__c.delete(billing["Id"]) == 204
        assert sf.query("SELECT COUNT() FROM Billing__c", include_deleted=True)["totalSize"] == 1
        assert "Billing__History" in [each["name"] for each in sf.describe()["sobjects"]]


@pytest.mark.parametrize(
    ("grant", "username"), [("password", "ann@x.org"), ("client_credentials", "admin@sandbox.example")]
)
def test_a_login_is_signed_and_names_its_user(api, sandbox, grant, username):
    sandbox.add_user("ann@x.org")
    form = CLIENT | {"grant_type": grant, "username": "ann@x.org", "password": "sandbox-password"}
    login = api.post("/services/oauth2/token", data=form).json()
    signature = hmac.digest(b"sandbox-secret", (login["id"] + login["issued_at"]).encode(), "sha256")
    assert (base64.b64decode(login["signature"]), login["instance_url"]) == (signature, api.url)
    user = api.get(
        "/services/oauth2/userinfo", headers={"Authorization": f"OAuth {login['access_token']}"}
    ).json()
    assert (user["preferred_username"], user["organization_id"]) == (username, sandbox.org_id)


def test_bad_credentials_are_refused(api):
    form = CLIENT | {"grant_type": "password", "username": "admin@sandbox.example", "password": "no"}
    assert api.post("/services/oauth2/token", data=form).json()["error"] == "invalid_grant"
    api.headers["Authorization"] = "Bearer no"
    response = api.get("/services/oauth2/userinfo")
    assert (response.status_code, response.text) == (403, "Bad_OAuth_Token")
    assert api.get("/services/data/").json()[0] == {
        "label": "Summer '14",
        "url": "/services/data/v31.0",
        "version": "31.0",
    }


def test_the_command_serves_until_interrupted(api):
    with subprocess.Popen([*COMMAND, "0"], stdout=subprocess.PIPE, text=True) as process:
        try:
            api.url, token, org_id = (process.stdout.readline().split()[-1] for _ in range(3))
            user = api.get("/services/oauth2/userinfo", headers={"Authorization": f"Bearer {token}"}).json()
            assert user["organization_id"] == org_id
            second = subprocess.run(
                [*COMMAND, api.url.split(":")[-1]], capture_output=True, text=True, timeout=60
            )
            assert (second.returncode, "Cannot listen" in second.stderr) == (1, True)
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 0
        finally:
            process.kill()
