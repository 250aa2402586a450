"""Two proxies on one catalog. Each request may reach either."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import requests

from cpod.admin import upkeep
from cpod.admin.rotation import rotate
from cpod.catalog import Catalog
from cpod.errors import CpodError
from cpod.home import Home
from tests.support import bulk
from tests.support.admin import run_admin
from tests.support.catalogs import query
from tests.support.postgres import shared_server
from tests.support.stack import BILLING, DATA, Stack, deployed
from tests.support.tokens import make_token, revoke_token

CARD = "4111111111111111"


@pytest.fixture(scope="module")
def one(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("two"), BILLING, catalog=shared_server().database()) as stack:
        yield stack


@pytest.fixture(scope="module")
def two(one):
    stack = Stack(one.folder, one.sandbox, one.upstream_url)
    stack.start()
    yield stack
    stack.stop()


def test_a_policy_change_reaches_both_when_the_command_returns(one, two):
    one.apply(BILLING + "  Contact: {fields: [Email]}")
    for writer, reader in ((one, two), (two, one)):
        record = writer.create("Contact", LastName="Lee", Email="lee@example.com")
        assert reader.read("Contact", record)["Email"] == "lee@example.com"
    assert one.places_holding("lee@example.com") == []


def test_a_suspension_reaches_both(one, two):
    record = one.create("Billing__c", SSN__c="suspended-1")

    def shown():
        return [
            "suspended-1" in stack.call("GET", f"sobjects/Billing__c/{record}").text for stack in (one, two)
        ]

    assert shown() == [True, True]
    one.cpod("suspend", "billing")
    assert shown() == [False, False]
    one.cpod("resume", "billing")
    assert shown() == [True, True]


def test_a_revoked_token_works_at_neither(one, two):
    headers = {"Cpod-Token": make_token(one.home, "app")}
    path = f"sobjects/Billing__c/{one.create('Billing__c', SSN__c='token-1')}"
    assert [stack.call("GET", path, headers=headers).status_code for stack in (one, two)] == [200, 200]
    revoke_token(one.home, "app")
    assert {stack.call("GET", path, headers=headers).status_code for stack in (one, two)} <= {401, 403}


def test_a_bulk_job_may_change_proxy_at_every_step(one, two):
    job = bulk.open_job(one)
    assert bulk.upload(two, job, f"Name,CardNumber__c\nbulk,{CARD}\n").status_code == 201
    bulk.close_job(one, job)
    (row,) = bulk.saved(two, job)
    assert row["CardNumber__c"] == one.read("Billing__c", row["sf__Id"])["CardNumber__c"] == CARD
    assert query(one, f"SELECT count(*) FROM bindings WHERE record_id = '{row['sf__Id'][:15]}'") == [(1,)]
    assert one.places_holding(CARD) == []


def test_upserts_of_one_value_at_once_make_one_record(one, two):
    def upsert(place):
        url = f"{(one, two)[place % 2].proxy.url}{DATA}/sobjects/Billing__c/SSN__c/raced-1"
        headers = {"Authorization": f"Bearer {one.sandbox.token}"}
        with requests.Session() as session:
            session.trust_env = False
            return session.patch(url, json={"Name": "raced"}, headers=headers, verify=one.ca, timeout=60)

    with ThreadPoolExecutor(8) as pool:
        assert sorted(reply.status_code for reply in pool.map(upsert, range(8))) == [200] * 7 + [201]
    found = two.client().query("SELECT SSN__c FROM Billing__c WHERE Name = 'raced'")["records"]
    assert [record["SSN__c"] for record in found] == ["raced-1"]


def test_an_erasure_with_its_rotation_reaches_both(one, two):
    gone, kept = (one.create("Billing__c", SSN__c=value) for value in ("gone-1", "kept-1"))
    assert two.read("Billing__c", gone)["SSN__c"] == "gone-1"
    one.cpod("erase", "Billing__c", gone, "--now", "--yes")
    for stack in (one, two):
        assert [stack.read("Billing__c", record)["SSN__c"] for record in (gone, kept)] == [None, "kept-1"]
        assert stack.call("GET", "sobjects/Billing__c/SSN__c/kept-1").json()["Id"] == kept


def test_upkeep_and_rotation_leave_the_work_to_whoever_has_the_lock(one, monkeypatch):
    monkeypatch.setattr(upkeep, "_LOCK_SECONDS", 0)
    monkeypatch.setattr(rotate, "_LOCK_SECONDS", 0)
    home, ((policy_id,),) = Home.open(one.home), query(one, "SELECT id FROM policies")
    with Catalog.open(home.catalog_url) as elsewhere, elsewhere.named_lock("upkeep", 60):
        assert run_admin(home, upkeep.run_upkeep) == upkeep.UpkeepReport(
            waiting=["Another process is doing the upkeep."]
        )
        with (
            pytest.raises(CpodError, match="still rotating"),
            elsewhere.named_lock(f"rotation-{policy_id.encode().hex()}", 60),
        ):
            run_admin(home, rotate.rotate_key, "billing")
