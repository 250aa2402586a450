"""The access log, and policies that were edited in the catalog."""

import json
import time

import pytest
from typer.testing import CliRunner

from cpod.cli.main import app
from tests.proxy.access.calls import CARD, bill
from tests.support.bulk import catalog
from tests.support.stack import BILLING, deployed, error_code


def access_log(stack, *arguments):
    return CliRunner().invoke(app, ["access-log", "--home", str(stack.home), *arguments])


def entries(stack, *arguments):
    listed = json.loads(access_log(stack, "--json", *arguments).stdout)["entries"]
    totals = {}  # A test may run across the hour.
    for line in listed:
        key = line["token_name"], line["field"]
        opened, restricted = totals.get(key, (0, 0))
        totals[key] = opened + line["opened"], restricted + line["restricted"]
    return totals


def eventually(check):
    deadline = time.monotonic() + 30
    while not check():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_the_log_counts_values_by_caller_and_field(org):
    record = bill(org, Notes__c="private")
    logged = {"Authorization": f"Bearer {org.sandbox.add_user('logged@example.com')}"}
    for token in (org.by["billing"], org.by["billing"], {}):
        assert org.call("GET", record, headers=logged | token).status_code == 200
    expected = {  # The card number shows in a formula too.
        ("billing", "billing__c.cardnumber__c"): (4, 0),
        ("billing", "billing__c.notes__c"): (2, 0),
        ("", "billing__c.cardnumber__c"): (0, 2),
        ("", "billing__c.notes__c"): (0, 1),
    }
    user = ("--user", "Logged@example.com")
    eventually(lambda: entries(org, *user, "--since", "1d", "--field", "Billing__c") == expected)
    narrowed = entries(org, *user, "--token", "billing", "--field", "Billing__c.Notes__c")
    assert narrowed == {("billing", "billing__c.notes__c"): (2, 0)}
    assert entries(org, "--since", "2999-01-01") == {}
    assert "Raise --limit" in access_log(org, "--limit", "1").stdout
    assert access_log(org, "--since", "yesterday").exit_code == 2
    assert org.places_holding(CARD) == []


@pytest.fixture
def small(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("small"), BILLING) as stack:
        stack.record = f"sobjects/Billing__c/{stack.create('Billing__c', CardNumber__c=CARD)}"
        assert stack.call("GET", stack.record).json()["CardNumber__c"] == CARD
        [(stack.first_version,)] = catalog(stack, "SELECT document FROM policies")
        stack.apply(BILLING + "access: {read: []}")
        yield stack


def test_the_log_starts_with_the_rules_and_is_complete_after_a_shutdown(small):
    assert small.call("GET", small.record).json()["CardNumber__c"] == "****9876"
    small.restart()
    assert entries(small) == {("", "billing__c.cardnumber__c"): (0, 2)}
    assert not [seen for seen in small.sandbox.requests if "Profile" in seen.target]


@pytest.mark.parametrize("edit", ["widened", "earlier version", "field removed"])
def test_a_policy_edited_in_the_catalog_stops_the_proxy_until_it_is_put_back(small, edit):
    def put(document, status):
        catalog(small, "UPDATE policies SET document = ?", document)
        catalog(small, "UPDATE deployment SET epoch = epoch + 1")
        eventually(lambda: small.call("GET", small.record).status_code == status)

    [(signed,)] = catalog(small, "SELECT document FROM policies")
    edits = {
        "widened": signed.replace('"read": []', '"read": [{"role": ["any"]}]'),
        "earlier version": small.first_version,
        "field removed": signed.replace("SSN__c", "Other__c"),
    }
    put(edits[edit], 503)
    reply = small.call("POST", "sobjects/Billing__c", json={"SSN__c": "900-00-0007"})
    assert error_code(reply) == (503, "CPOD_UNAVAILABLE")
    assert "edited the catalog" in small.log.read_text()
    put(signed.replace('"wait": "7d"', '"wait": "9d"'), 200)  # As a restore may leave it.
    assert small.places_holding("900-00-0007") == []
