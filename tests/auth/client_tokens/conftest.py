import pytest
import requests

from cpod_keystore.protocol import tls
from tests.support.named_org import MY_DOMAIN, deployed_by_name, proxy_url
from tests.support.stack import DATA

CONTACTS = """
policy: contacts
access: {read: [{role: support}]}
objects: {Contact: {fields: [LastName]}}
"""
BILLING = "{policy: %s, customer: %s, objects: {Billing__c: {when: {Name: %s}, fields: [SSN__c]}}}"
CUSTOMERS = ("acme", "acme/emea", "globex", "initech", "initech/uk", "initechno")


@pytest.fixture(scope="session")
def org(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tokens")
    policies = [BILLING % (each.replace("/", "-"), each, each) for each in CUSTOMERS]
    with deployed_by_name(folder, CONTACTS, *policies) as stack:
        stack.devices = {name: folder / f"{name}.pem" for name in ("laptop", "phone")}
        for file in stack.devices.values():
            tls.create_identity(file)
        (stack.home / "devices.pem").write_text("".join(each.read_text() for each in stack.devices.values()))
        stack.configure(tls={"client_ca": "devices.pem"}, passthrough=["/services/apexrest/*"])
        stack.restart()
        stack.contact = stack.create("Contact", LastName="Thistlewood")
        yield stack


@pytest.fixture
def ask(org):
    """Reads the contact with a credential. Gives the name as shown, or the refusal's code."""

    def read(token=None, *, url=None, userinfo=None, device=None):
        headers = {"Authorization": f"Bearer {org.sandbox.token}", "Cpod-Token": token}
        with requests.Session() as session:
            session.trust_env, session.verify = False, org.ca
            session.cert = device and str(org.devices[device])
            if userinfo:
                session.proxies = {"https": proxy_url(org).replace("//", f"//{userinfo}@")}
            origin = f"https://{MY_DOMAIN}" if userinfo else url or org.proxy.url
            reply = session.get(f"{origin}{DATA}/sobjects/Contact/{org.contact}", headers=headers, timeout=60)
        assert reply.status_code in (200, 403) or "CPOD_TWO_CREDENTIALS" in reply.text, reply.text
        return reply.json()["LastName"] if reply.ok else reply.json()[0]["errorCode"]

    return read
