"""`cpod migrate` and `cpod release` beside a running proxy."""

import csv
from pathlib import Path

import pytest

from cpod.admin.policies import release
from cpod.audit import log as audit_log
from cpod.catalog import Catalog, rewrite_jobs
from cpod.catalog.epochs import wait_for_proxies
from cpod.catalog.policies import get_policy
from cpod.errors import CpodError
from cpod.home import Home
from cpod.org import bulk, records
from cpod.org.migration.record_locks import exclusive_job_lock
from cpod.org.session import OrgError
from cpod.proof.disclosures import Migration, Release
from cpod.state.released_fields import ReleasedFields
from cpod_keystore.protocol.statements import now
from tests.org.migration.helpers import count_logged, once_after
from tests.support.operators import Team
from tests.support.sealed import approve_all
from tests.support.stack import deployed, error_code

POLICY = """
policy: main
objects:
  Billing__c:
    fields:
      CardNumber__c: {mask: last4}
      SSN__c: {}
      Notes__c: {}
      BillingEmail__c: {}
      CVV__c: {forbid: true}
  Lead:
    when: {Company: other}
    fields: [Phone]
"""
LEADS = "policy: leads\nobjects: {Lead: {when: {Company: acme}, fields: [Phone, Title]}}"
CARD, OTHER = "4111111111111111", "5555555555554444"
CARDS = ("--field", "billing__c.cardnumber__c")


@pytest.fixture
def stack(tmp_path):
    with deployed(tmp_path, POLICY, LEADS) as running:
        yield running


def create_directly(stack, **fields):
    """Creates a record past the proxy, as if it were older than cpod."""
    return stack.create("Billing__c", direct=True, **fields)


def patch(stack, record_id, *, direct=False, **fields):
    return stack.call("PATCH", f"sobjects/Billing__c/{record_id}", json=fields, direct=direct)


def test_every_value_is_encrypted_or_listed(stack, run):
    texts = ["#N/A", 'a "b",\r\nc\rd', "=1+1", "Zoë 😀", "x" * 131_072]
    notes = {create_directly(stack, Notes__c=text, CardNumber__c=CARD): text for text in texts}
    source = stack.create("Billing__c", CardNumber__c=OTHER, SSN__c="078-05-1120")
    token = stack.stored("Billing__c", source)["CardNumber__c"]
    copy, binned = create_directly(stack, CardNumber__c=token), create_directly(stack, CardNumber__c=CARD)
    stack.call("DELETE", f"sobjects/Billing__c/{binned}")
    left = {
        binned: "IN_RECYCLE_BIN",
        create_directly(stack, CardNumber__c=token[:-9]): "DAMAGED",
        create_directly(stack, Notes__c=f"see {token}"): "MIXED_TEXT",
        create_directly(stack, CardNumber__c="****1111"): "LOOKS_LIKE_MASK",
        create_directly(stack, CVV__c="123"): "FORBIDDEN",
        create_directly(stack, SSN__c="078-05-1120"): "DUPLICATE_VALUE",
        stack.create("Lead", direct=True, LastName="L", Company="nobody", Phone="1"): "NO_POLICY",
    }
    before, disclosed = stack.sandbox.rows("Billing__c"), count_logged(stack, Migration)
    assert "5 would be encrypted" in run("migrate", "--dry-run").said
    assert stack.sandbox.rows("Billing__c") == before

    done = run("migrate", "--json")
    assert done.code == 1
    with Path(done.report["report"]).open(newline="") as file:
        assert {row["id"]: row["cause"] for row in csv.DictReader(file)} == left
    for record_id, text in notes.items():
        assert stack.stored("Billing__c", record_id)["Notes__c"].startswith("cpod")
        assert stack.read("Billing__c", record_id)["Notes__c"] == text
    assert stack.stored("Billing__c", copy)["CardNumber__c"][:20] != token[:20]
    assert stack.read("Billing__c", copy)["CardNumber__c"] == OTHER
    assert count_logged(stack, Migration) == disclosed + 10
    assert not [place for place in stack.places_holding(CARD) if str(stack.folder) in place]


def test_a_second_run_writes_nothing_and_hidden_records_are_not_success(stack, run):
    create_directly(stack, CardNumber__c=CARD)
    assert run("migrate", *CARDS).code == 0
    before = stack.sandbox.rows("Billing__c")
    stack.sandbox.hide(create_directly(stack))
    again = run("migrate", *CARDS, "--json")
    assert (again.code, again.report["written"]) == (1, {})
    assert "View All Data" in again.report["unseen"][0]
    assert stack.sandbox.rows("Billing__c")[:1] == before


def test_writes_during_a_job_are_refused_or_kept(stack, run, monkeypatch):
    locked, changed = create_directly(stack, CardNumber__c=CARD), create_directly(stack, CardNumber__c=CARD)

    def meanwhile():
        assert error_code(patch(stack, locked, CardNumber__c=OTHER)) == (400, "UNABLE_TO_LOCK_ROW")
        assert patch(stack, locked, Name="unprotected").ok
        assert patch(stack, changed, direct=True, CardNumber__c=OTHER).ok

    once_after(monkeypatch, bulk, "upload_records", meanwhile)
    assert run("migrate", *CARDS).code == 0
    assert [stack.read("Billing__c", each)["CardNumber__c"] for each in (locked, changed)] == [CARD, OTHER]
    assert all(row["CardNumber__c"].startswith("cpod1~") for row in stack.sandbox.rows("Billing__c"))
    assert patch(stack, locked, CardNumber__c=OTHER).ok


def test_a_change_just_before_the_job_starts_is_reported(stack, run, monkeypatch):
    lost, deleted, real = (
        create_directly(stack, CardNumber__c=CARD),
        create_directly(stack, CardNumber__c=CARD),
        bulk.start_job,
    )

    def start(*arguments):
        patch(stack, lost, direct=True, CardNumber__c=OTHER)
        stack.call("DELETE", f"sobjects/Billing__c/{deleted}")
        real(*arguments)

    monkeypatch.setattr(bulk, "start_job", start)
    left = run("migrate", *CARDS, "--json").report["first_left"]
    assert {one["id"]: one["cause"] for one in left} == {lost: "OVERWRITTEN", deleted: "ENTITY_IS_DELETED"}


def test_a_value_whose_token_a_trigger_corrupts_is_put_back(stack, run, monkeypatch):
    record_id = create_directly(stack, CardNumber__c=CARD)

    def trigger():
        token = stack.stored("Billing__c", record_id)["CardNumber__c"]
        patch(stack, record_id, direct=True, CardNumber__c=token.upper())

    once_after(monkeypatch, bulk, "start_job", trigger)
    assert "put back in 1 of 1" in run("migrate", *CARDS).said
    assert stack.stored("Billing__c", record_id)["CardNumber__c"] == CARD


def test_it_goes_on_when_salesforce_drops_the_cursor(stack, run, monkeypatch):
    ids, real = [create_directly(stack, CardNumber__c=CARD) for _ in range(2)], records.read_batches

    def one_batch(*arguments, **options):
        for batch in real(*arguments, **options):
            yield batch
            raise OrgError(400, [{"errorCode": "INVALID_QUERY_LOCATOR"}])

    monkeypatch.setattr(records, "read_batches", one_batch)
    done = run("migrate", *CARDS, "--batch-size", 1, "--json")
    assert done.report["written"] == {"Billing__c.CardNumber__c": {"clear": len(ids)}}


def test_it_stops_short_of_the_api_limit(stack, run, monkeypatch):
    record_id = create_directly(stack, CardNumber__c=CARD)
    monkeypatch.setattr("cpod.sandbox.rest.http.DAILY_API_LIMIT", 1)
    assert "--max-api-percent" in run("migrate", *CARDS).said
    assert stack.stored("Billing__c", record_id)["CardNumber__c"] == CARD


def test_the_record_lock_of_a_killed_job_expires(stack, monkeypatch):
    record_id = create_directly(stack)
    monkeypatch.setattr(rewrite_jobs, "RECORD_LOCK_SECONDS", -1)
    with Catalog.open(Home.open(stack.home).catalog_url) as catalog:
        with catalog.write() as db:
            epoch = rewrite_jobs.lock_records(db, [record_id])
        wait_for_proxies(catalog, epoch)
    assert patch(stack, record_id, CardNumber__c=CARD).ok


def test_older_tokens_become_searchable(stack, run):
    record_id = stack.create("Billing__c", BillingEmail__c="ann@example.com")
    stack.apply(POLICY.replace("BillingEmail__c: {}", "BillingEmail__c: {search: true}"))
    query = {"q": "SELECT Id FROM Billing__c WHERE BillingEmail__c = 'ann@example.com'"}
    assert error_code(stack.call("GET", "query", params=query)) == (400, "CPOD_INDEX_INCOMPLETE")
    assert "can now be searched" in run("migrate", "main").said
    assert [one["Id"] for one in stack.call("GET", "query", params=query).json()["records"]] == [record_id]


def test_mistakes_change_nothing(stack, run):
    assert run("release").code == 2
    assert "no policy named" in run("migrate", "mian").said
    assert "Object.Field" in run("release", "--field", "Card").said
    assert "Nothing was released" in run("release", "main", typed="y\n").said
    assert "None of these" in run("release", "main", "--cancel").said
    with exclusive_job_lock(Home.open(stack.home)):
        assert "is running" in run("migrate").said


def test_an_unsigned_release_is_not_obeyed(stack):
    def forge(db):
        policy_id, origins = get_policy(db, "main").id, ("billing__c.ssn__c",)
        audit_log.append(
            db,
            policy_id,
            ReleasedFields(policy_id=policy_id, deployment_key="1" * 64, releasing=origins, at=now()),
        )
        release.current_snapshot(db)
        pytest.fail("The snapshot was loaded.")

    with (
        Catalog.open(Home.open(stack.home).catalog_url) as catalog,
        pytest.raises(CpodError, match="forged"),
        catalog.write() as db,
    ):
        forge(db)


def test_one_customer_leaves_a_shared_field_and_comes_back(stack, run):
    def lead(company):
        return stack.create("Lead", LastName="L", Company=company, Phone="555 0100")

    def are_clear(*ids):
        return [stack.stored("Lead", each)["Phone"] == "555 0100" for each in ids]

    acme, other = lead("acme"), lead("other")
    assert run("release", "leads", "--yes").code == 0
    assert are_clear(acme, other, lead("acme"), lead("other")) == [True, False, True, False]
    assert run("migrate", "--json").report["written"] == {}
    assert run("release", "leads", "--cancel").code == 0
    assert are_clear(lead("acme")) == [False]
    assert run("migrate", "leads").code == 0
    assert are_clear(acme) == [False]


def test_a_release_obeys_suspension_access_rules_and_approvals_and_loses_nothing(stack, run):
    record_id = stack.create("Billing__c", CardNumber__c=CARD, Notes__c="stays encrypted")
    token = stack.stored("Billing__c", record_id)["CardNumber__c"]
    damaged = create_directly(stack, CardNumber__c=token[:-9])
    assert run("suspend", "main").code == 0
    assert "suspended" in run("release", *CARDS, "--yes").said
    assert run("resume", "main").code == 0
    stack.apply(POLICY + "access: {read: [{username: ann@example.com}]}")
    assert "access rules hide" in run("release", *CARDS, "--yes").said
    stack.apply(POLICY + "access: {read: anyone}")
    team = Team(Home.open(stack.home))
    assert "waits for operators" in run("release", *CARDS, "--yes").said
    assert stack.stored("Billing__c", stack.create("Billing__c", CardNumber__c=CARD))["CardNumber__c"] != CARD
    approve_all(Home.open(stack.home), team, "ann", "bob")

    assert "not finished" in run("release", *CARDS, typed="release\n").said
    assert patch(stack, record_id, CardNumber__c="****1111").headers["Cpod-Skipped"] == "1"
    assert patch(stack, damaged, CardNumber__c=OTHER).ok
    assert run("release", *CARDS, "--yes", "--json").report["released"] == ["Billing__c.CardNumber__c"]
    assert [row["CardNumber__c"] for row in stack.sandbox.rows("Billing__c")] == [CARD, OTHER, CARD]
    assert stack.stored("Billing__c", record_id)["Notes__c"].startswith("cpod1~")
    assert count_logged(stack, Release) == 2
    assert stack.client().query("SELECT Id FROM Billing__c WHERE CardNumber__c LIKE '5%'")["totalSize"] == 1
    assert stack.read("Billing__c", create_directly(stack, CardNumber__c=token))["CardNumber__c"] == CARD

    stack.apply(POLICY)
    assert stack.stored("Billing__c", stack.create("Billing__c", CardNumber__c=CARD))["CardNumber__c"] != CARD
