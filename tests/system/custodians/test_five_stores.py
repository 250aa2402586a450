"""A real proxy over five store processes, through a policy's whole life."""

import json
import time

import pytest

from cpod.admin import upkeep
from cpod.admin.status import read_status
from cpod.home import Home
from tests.support.admin import run_admin
from tests.support.stack import BILLING, CONTACTS, deployed
from tests.support.stores import custodians

CARD = "4111111111111111"
DAY = 86400


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def status(stack, name):
    return next(
        found for found in run_admin(Home.open(stack.home), read_status) if found.key.manifest.policy == name
    )


def upkept(stack, name):
    run_admin(Home.open(stack.home), upkeep.run_upkeep)
    return status(stack, name)


@pytest.fixture
def world(tmp_path_factory):
    folder = tmp_path_factory.mktemp("five")
    with (
        deployed(folder, lease_seconds=2, upkeep_seconds=0) as stack,
        custodians(folder, stack.home) as stores,
    ):
        stack.apply(BILLING, CONTACTS)
        stack.cpod("trust", "--out", folder / "trust.json")
        yield stack, stores


def proves(stack, name):
    stack.cpod("proof", name, "--out", stack.folder / name)
    proof, trust = stack.folder / name / "proof.json", stack.folder / "trust.json"
    return json.loads(stack.cpod("verify", proof, "--trust", trust, "--json").stdout)["valid"]


def test_stores_killed_stalled_corrupt_and_lying(world):
    stack, (killed, stalled, corrupt, liar, honest) = world
    record = stack.create("Billing__c", Name="Ann", CardNumber__c=CARD)
    key_id = status(stack, "billing").key.manifest.key_id
    assert not list(stack.home.rglob("*.fragment"))
    assert not status(stack, "billing").warnings

    def reads(value):
        reply = stack.call("GET", f"sobjects/Billing__c/{record}")
        return reply.status_code == 200 and reply.json()["CardNumber__c"] == value

    corrupt.corrupt(key_id)
    liar.behave(lying=True)
    stack.restart()
    eventually(lambda: reads(CARD))

    # Too few good stores is an outage, never a deletion.
    killed.kill()
    stack.restart()
    assert stack.call("GET", f"sobjects/Billing__c/{record}").status_code == 503
    killed.start()
    eventually(lambda: reads(CARD))

    liar.behave()
    stack.cpod("rotate", "billing")
    old_key_id, key_id = key_id, status(stack, "billing").key.manifest.key_id
    assert corrupt.file(key_id).exists() and not honest.file(old_key_id).exists()
    killed.kill()
    stalled.stall()
    eventually(lambda: reads(CARD))
    stalled.resume()

    liar.behave(lying=True)
    stack.cpod("revoke", "billing", "--now", "--yes", check=False)
    eventually(lambda: reads(None))
    assert liar.file(key_id).exists()
    assert {killed.id, liar.id} <= set(status(stack, "billing").unsigned)

    killed.start()
    liar.behave()
    eventually(lambda: not {killed.id, liar.id} & set(upkept(stack, "billing").unsigned))
    assert not killed.file(key_id).exists() and not liar.file(key_id).exists()
    assert proves(stack, "billing")
    assert not stack.places_holding(CARD)


def test_stores_keep_a_date_by_their_own_clocks(world):
    stack, stores = world
    record = stack.create("Contact", LastName="Lovelace")
    key_id = status(stack, "contacts").key.manifest.key_id
    stack.cpod("revoke", "contacts", "--yes")

    # One clock that jumps ahead costs one fragment, and the wait can still be cancelled.
    stores[0].behave(skew=30 * DAY)
    eventually(lambda: not stores[0].file(key_id).exists())
    stack.cpod("cancel", "contacts")
    stack.restart()
    assert stack.read("Contact", record)["LastName"] == "Lovelace"

    stack.cpod("revoke", "contacts", "--yes")
    stack.stop()
    for store in stores:
        store.behave(skew=8 * DAY)
    eventually(lambda: not any(store.file(key_id).exists() for store in stores))
    eventually(lambda: upkept(stack, "contacts").recorded_state == "destroyed")
    assert proves(stack, "contacts")
