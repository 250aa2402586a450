"""What a migration does to field history, forbidden fields and assignment rules."""

import pytest

from cpod.org import bulk
from tests.org.migration.helpers import causes, journal_of
from tests.support.stack import deployed

POLICY = "policy: main\nobjects: {Billing__c: {fields: {SSN__c: {}, Notes__c: {}, CVV__c: {forbid: true}}}}"
SSN, CVV = "078-05-1120", "7-3"


@pytest.fixture
def stack(tmp_path):
    with deployed(tmp_path, POLICY) as running:
        yield running


def test_it_warns_of_field_history_before_it_writes_there(stack, run, monkeypatch):
    def warnings(*arguments):
        return run("migrate", *arguments, "--json").report["warnings"]

    stack.create("Billing__c", direct=True, SSN__c=SSN, Notes__c="Too long a field for history.")
    (warning,) = warnings("--dry-run")
    assert warning.startswith("Field history tracks Billing__c.SSN__c")
    stack.sandbox.track_history("Billing__c", False)
    assert warnings("--dry-run") == []
    stack.sandbox.track_history("Billing__c", True)
    stack.sandbox.setup.is_visible = False
    assert warnings("--dry-run")[0].startswith("If field history tracks")
    stored = []
    monkeypatch.setattr(
        "cpod.cli.migrate._warn", lambda _: stored.append(stack.sandbox.rows("Billing__c")[0])
    )
    assert run("migrate").code == 0
    assert [row["SSN__c"] for row in stored] == [SSN]
    assert warnings() == []


@pytest.mark.parametrize("notes", [None, bulk.NULL], ids=["by Bulk", "by REST"])
def test_forbidden_values_are_blanked_on_request_and_never_kept(stack, run, monkeypatch, notes):
    record_id = stack.create("Billing__c", direct=True, CVV__c=CVV, SSN__c=SSN, Notes__c=notes)
    assert "1 would be blanked" in run("migrate", "--blank-forbidden", "--dry-run").said
    assert causes(run("migrate", "--field", "Billing__c.CVV__c", "--json")) == {record_id: "FORBIDDEN"}
    journalled = set()
    stack.sandbox.on_request(lambda _: journalled.update(entry.field for entry in journal_of(stack)))
    done = run("migrate", "--blank-forbidden", "--json")
    assert (done.code, done.report["written"]["Billing__c.CVV__c"]) == (0, {"forbidden": 1})
    record = stack.read("Billing__c", record_id)
    assert (record["CVV__c"], record["SSN__c"], record["Notes__c"]) == (None, SSN, notes)
    assert journalled - {"notes__c"} == {"ssn__c"}


def test_no_write_runs_assignment_rules(stack, run):
    for notes in ("by Bulk", bulk.NULL):
        stack.create("Billing__c", direct=True, Notes__c=notes)
    first = len(stack.sandbox.requests)
    switch_off = stack.sandbox.add_trigger(
        "Billing__c", lambda new, old: new.update(Notes__c=new["Notes__c"][:12])
    )
    assert "put back in 1 of 1" in run("migrate").said
    switch_off()
    assert run("migrate").code == 0
    writes = [each for each in stack.sandbox.requests[first:] if each.method in ("POST", "PUT", "PATCH")]
    assert sum("/sobjects/" in each.target for each in writes) == 2  # One of them went through the proxy.
    assert {each.headers.get("Sforce-Auto-Assign") for each in writes} == {"FALSE"}
