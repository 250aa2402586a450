"""Things change while a job runs. It must not call itself complete if it has passed over a value."""

import pytest

from cpod.org import bulk
from cpod.org.migration import batch_writer, history
from cpod.org.migration.record_locks import RecordLocker
from cpod.org.session import OrgError
from cpod.proof.disclosures import Release
from tests.org.migration.helpers import causes, count_logged, once_after
from tests.support.stack import deployed

MAIN = """
policy: main
objects:
  Billing__c: {fields: [CardNumber__c, Notes__c]}
  Lead: {when: {Company: other}, fields: [Phone]}
"""
LEADS = "policy: leads\nobjects: {Lead: {when: {Company: acme}, fields: [Phone]}}"
CARD = "4111111111111111"
CARDS = ("--field", "Billing__c.CardNumber__c")


@pytest.fixture
def stack(tmp_path):
    with deployed(tmp_path, MAIN, LEADS) as running:
        yield running


def test_a_suspension_before_the_second_reading_leaves_the_release_unfinished(stack, run, monkeypatch):
    record_id = stack.create("Billing__c", CardNumber__c=CARD)
    once_after(monkeypatch, RecordLocker, "lock_records", lambda: stack.cpod("suspend", "main"))
    done = run("release", *CARDS, "--yes", "--json")
    assert (causes(done), done.report["released"]) == ({record_id: "SUSPENDED"}, [])


def test_an_upload_is_logged_and_a_suspension_keeps_it_from_running(stack, run, monkeypatch):
    record_id, before = stack.create("Billing__c", CardNumber__c=CARD), count_logged(stack, Release)
    once_after(monkeypatch, bulk, "upload_records", lambda: stack.cpod("suspend", "main"))
    assert "suspended" in run("release", *CARDS, "--yes").said
    assert stack.stored("Billing__c", record_id)["CardNumber__c"] != CARD
    assert count_logged(stack, Release) == before + 1


def test_a_record_that_is_deleted_midway_is_listed(stack, run, monkeypatch):
    record_id = stack.create("Billing__c", direct=True, CardNumber__c=CARD)
    once_after(
        monkeypatch, bulk, "upload_records", lambda: stack.call("DELETE", f"sobjects/Billing__c/{record_id}")
    )
    assert causes(run("migrate", *CARDS, "--json")) == {record_id: "IN_RECYCLE_BIN"}


def test_a_release_does_not_decrypt_the_token_of_a_field_that_stays(stack, run):
    token = stack.stored("Billing__c", stack.create("Billing__c", Notes__c="private"))["Notes__c"]
    copy = stack.create("Billing__c", direct=True, CardNumber__c=token)
    assert causes(run("release", *CARDS, "--yes", "--json")) == {copy: "OTHER_POLICY"}
    assert stack.stored("Billing__c", copy)["CardNumber__c"] == token


def test_a_release_lists_its_tokens_in_records_that_have_moved(stack, run):
    left = {}
    for company, cause in {"other": "MOVED", "nobody": "NO_POLICY"}.items():
        lead = stack.create("Lead", LastName="L", Company="acme", Phone="555 0100")
        assert stack.call("PATCH", f"sobjects/Lead/{lead}", json={"Company": company}, direct=True).ok
        left[lead] = cause
    done = run("release", "leads", "--yes", "--json")
    assert (causes(done), done.report["released"]) == (left, [])
    assert run("migrate", "main", "--json").report["written"] == {"Lead.Phone": {"copied": 1}}
    assert list(causes(run("release", "leads", "--yes", "--json")).values()) == ["NO_POLICY"]


@pytest.mark.parametrize("notes", ["text", bulk.NULL])
def test_a_corrupted_token_is_put_back_whatever_else_fails(stack, run, monkeypatch, notes):
    record_id = stack.create("Billing__c", direct=True, CardNumber__c=CARD, Notes__c=notes)
    real = batch_writer.read_by_id

    def trigger():
        stored = stack.stored("Billing__c", record_id)
        corrupted = {name: stored[name].upper() for name in ("CardNumber__c", "Notes__c")}
        if stored["CardNumber__c"].startswith("cpod"):
            stack.call("PATCH", f"sobjects/Billing__c/{record_id}", json=corrupted, direct=True)

    def read(*arguments, **options):
        trigger()
        return real(*arguments, **options)

    def rejected(*_):
        raise OrgError(403, [{"errorCode": "REQUEST_LIMIT_EXCEEDED"}])

    monkeypatch.setattr(batch_writer, "read_by_id", read)
    monkeypatch.setattr(history, "find_overwritten", rejected)
    assert "put back in 1 of 1" in run("migrate", "main").said
    stored = stack.stored("Billing__c", record_id)
    assert (stored["CardNumber__c"], stored["Notes__c"]) == (CARD, notes)


def after_each_job(stack, monkeypatch, change):
    """Stands for a trigger that rewrites what a job has stored."""
    real = bulk.read_results

    def results(*arguments):
        for row in stack.sandbox.rows("Billing__c"):
            if (row["CardNumber__c"] or "").startswith("cpod"):
                changed = {"CardNumber__c": change(row["CardNumber__c"])}
                stack.call("PATCH", f"sobjects/Billing__c/{row['Id']}", json=changed, direct=True)
        return real(*arguments)

    monkeypatch.setattr(bulk, "read_results", results)


def test_a_token_that_loses_its_punctuation_is_put_back(stack, run, monkeypatch):
    record_id = stack.create("Billing__c", direct=True, CardNumber__c=CARD)
    after_each_job(stack, monkeypatch, lambda token: "".join(filter(str.isalnum, token)))
    assert "put back in 1 of 1" in run("migrate", *CARDS).said
    assert stack.stored("Billing__c", record_id)["CardNumber__c"] == CARD


def test_a_migration_stops_at_the_first_job_that_is_changed(stack, run, monkeypatch):
    ids = [stack.create("Billing__c", direct=True, CardNumber__c=CARD) for _ in range(4)]
    after_each_job(stack, monkeypatch, lambda _: None)
    assert "put back in 0 of 3" in run("migrate", *CARDS, "--batch-size", 3).said
    assert stack.stored("Billing__c", ids[-1])["CardNumber__c"] == CARD


def test_a_trigger_that_destroys_tokens_meets_only_a_trial(stack, run, monkeypatch):
    for _ in range(12):
        stack.create("Billing__c", direct=True, CardNumber__c=CARD)
    after_each_job(stack, monkeypatch, lambda _: None)
    assert "put back in 0 of 3" in run("migrate", *CARDS).said
    assert [row["CardNumber__c"] for row in stack.sandbox.rows("Billing__c")].count(CARD) == 9


def test_a_resumed_release_reads_every_record_again(stack, run, monkeypatch):
    first, _ = (stack.create("Billing__c", CardNumber__c=CARD) for _ in range(2))
    token = stack.stored("Billing__c", first)["CardNumber__c"]
    with monkeypatch.context() as patch:
        limit = "cpod.sandbox.rest.http.DAILY_API_LIMIT"
        once_after(patch, bulk, "start_job", lambda: patch.setattr(limit, 1))
        assert "--max-api-percent" in run("release", *CARDS, "--yes", "--batch-size", 1).said
    stack.call("PATCH", f"sobjects/Billing__c/{first}", json={"CardNumber__c": token}, direct=True)
    assert run("release", *CARDS, "--yes").code == 0
    assert [row["CardNumber__c"] for row in stack.sandbox.rows("Billing__c")] == [CARD, CARD]


def test_a_revocation_midway_is_no_release(stack, cpod, monkeypatch):
    stack.apply("policy: gone\nobjects: {Contact: {fields: [Phone, Title]}}")
    stack.create("Contact", LastName="L", Phone="555 0100")
    once_after(
        monkeypatch, RecordLocker, "lock_records", lambda: stack.cpod("revoke", "gone", "--now", "--yes")
    )
    done = cpod(stack.home, "release", "gone", "--field", "Contact.Phone", "--yes")
    assert (done.code, "No longer protected" in done.said) == (1, False)
