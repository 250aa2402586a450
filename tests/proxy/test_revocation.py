import copy
import signal
from contextlib import ExitStack, contextmanager

import pytest
import requests

from cpod.crypto.pages import page_of
from cpod.crypto.tokens import KEY_REF
from cpod_keystore import disk
from tests.support.catalogs import copy_database, query
from tests.support.stack import BILLING, deployed, error_code

DESTROYED = (403, "CPOD_POLICY_DESTROYED")
PEOPLE = """
policy: people
objects:
  Contact:
    fields:
      LastName: {}
      Email: {}
      Description: {when_deleted: "(gone)"}
"""
LEADS = "{policy: leads, key: {keys_per_wrap: 1}, objects: {Lead: {fields: [Description]}}}"
ADA = {"FirstName": "Ada", "LastName": "Lovelace", "Email": "ada@example.com", "Description": "Notes"}


@pytest.fixture
def pair(tmp_path):
    """Two proxies of one deployment."""
    with deployed(tmp_path, PEOPLE, BILLING, lease_seconds=1) as first:
        second = copy.copy(first)
        second.start()
        try:
            yield first, second
        finally:
            second.stop()


@contextmanager
def frozen(stack):
    process = stack.proxy.process
    with ExitStack() as locks:
        # Frozen inside an embedded store's lock, it would take that store out of reach.
        for folder in sorted((stack.home / "fragments").glob("store-*")):
            locks.enter_context(disk.locked(folder))
        process.send_signal(signal.SIGSTOP)
        with pytest.raises(requests.RequestException, match="timed out"):
            stack.session.get(f"{stack.proxy.url}/_cpod/health", timeout=0.5)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def assert_gone(stack, contact, billing):
    reply = stack.call("GET", f"sobjects/Contact/{contact}")
    row = reply.json()
    assert (row["LastName"], row["Email"], row["Description"], row["Name"]) == (None, None, "(gone)", "Ada ")
    assert reply.headers["Cpod-Deleted"] == "4"
    before = len(stack.sandbox.requests)
    for method, path in (("POST", "sobjects/Contact"), ("PATCH", f"sobjects/Contact/{contact}")):
        assert error_code(stack.call(method, path, json={"LastName": "Byron"})) == DESTROYED
    assert all(seen.method == "GET" for seen in stack.sandbox.requests[before:])
    assert stack.read("Billing__c", billing)["SSN__c"] == "078-05-1120"


def test_no_proxy_decrypts_a_value_once_revoke_returns_even_with_an_old_catalog(pair):
    first, second = pair
    contact, billing = first.create("Contact", **ADA), first.create("Billing__c", SSN__c="078-05-1120")
    assert [stack.read("Contact", contact)["Name"] for stack in pair] == ["Ada Lovelace"] * 2
    copy_database(first.home / "catalog.db", first.folder / "backup.db")
    with frozen(second):
        first.cpod("revoke", "people", "--now", "--yes")
    assert_gone(second, contact, billing)
    assert_gone(first, contact, billing)

    for stack in pair:
        stack.stop()
    copy_database(first.folder / "backup.db", first.home / "catalog.db")
    first.start()
    assert query(first, "SELECT DISTINCT state FROM policies") == [("active",)]
    assert_gone(first, contact, billing)
    assert query(first, "SELECT count(*) FROM keks") == [(2,)]


def test_running_proxies_obey_apply_and_revoke_as_soon_as_they_return(pair):
    first, second = pair
    lead = {"LastName": "Hopper", "Company": "Navy", "Description": "A planted remark"}
    for stack in pair:
        stack.create("Lead", LastName="Warm", Company="Up")
    with frozen(second):
        first.apply(LEADS)
    leads = [stack.create("Lead", **lead) for stack in (second, first, second, first)]
    assert first.places_holding(lead["Description"]) == []

    pages = {page_of(first.stored("Lead", each)["Description"].encode()[KEY_REF]) for each in leads}
    assert len(pages) == len(leads), "keys_per_wrap: 1 gives each record its own page"
    assert query(first, "SELECT count(*) FROM pages") == [(len(leads),)]

    assert [stack.read("Lead", leads[0])["Description"] for stack in pair] == [lead["Description"]] * 2
    first.cpod("revoke", "leads", "--now", "--yes")
    assert [stack.read("Lead", leads[0])["Description"] for stack in pair] == [None, None]
