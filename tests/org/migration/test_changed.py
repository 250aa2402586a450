"""`cpod migrate --changed`."""

import pytest

from tests.org.counting import SETTLE_SECONDS, counting_rows, let_changes_age
from tests.org.migration.helpers import causes, column
from tests.support.stack import deployed, error_code

POLICY = "policy: main\nobjects: {Contact: {fields: [Phone]}, Lead: {fields: [Phone]}}"
PHONE = "+1 555 0100"


@pytest.fixture
def stack(tmp_path):
    with deployed(tmp_path, POLICY, settle_seconds=SETTLE_SECONDS, upkeep_seconds=0) as running:
        yield running


def clear_contact(stack):
    return stack.create("Contact", direct=True, LastName="L", Phone=PHONE)


def test_its_cost_follows_the_changes_and_what_cannot_be_mended_stays_reported(stack, run, monkeypatch):
    for _ in range(100):
        clear_contact(stack)
    lead = stack.create("Lead", direct=True, LastName="L", Company="Acme", Phone=PHONE)
    stack.sandbox.convert_lead(lead)
    binned = clear_contact(stack)
    stack.call("DELETE", f"sobjects/Contact/{binned}", direct=True)
    left = {lead: "CANNOT_UPDATE_CONVERTED_LEAD", binned: "IN_RECYCLE_BIN"}
    first = run("migrate", "--changed", "--json")
    assert (first.report["records"], causes(first)) == (103, left)
    let_changes_age()
    run("migrate", "--changed")  # It reads what the first run wrote.

    new = clear_contact(stack)
    with counting_rows(monkeypatch) as rows:
        done = run("migrate", "--changed", "--json")
    assert (done.code, done.report["records"], causes(done)) == (1, 3, left)
    assert len(rows) < 15
    assert stack.stored("Contact", new)["Phone"].startswith("cpod")
    for record_id in left:
        stack.sandbox.purge(record_id)
    assert run("migrate", "--changed").code == 0


def test_it_skips_no_value_that_an_earlier_run_left_or_could_not_see(stack, run):
    assert run("migrate").code == 0
    rejected, hidden = clear_contact(stack), clear_contact(stack)
    let_changes_age()
    stack.sandbox.hide(hidden)
    switch_off = stack.sandbox.add_trigger("Contact", lambda new, old: 1 / (new["Id"] != rejected))
    assert run("migrate", "--changed").code == 1
    stack.sandbox.hide()
    assert run("migrate", "--changed", "--dry-run").code == 0
    assert list(causes(run("migrate", "--changed", "--json"))) == [rejected]
    switch_off()
    assert run("migrate", "--changed").code == 0
    assert all(phone.startswith("cpod") for phone in column(stack, "Phone", direct=True))


def test_a_partial_read_completes_no_index(stack, run):
    old = stack.create("Contact", LastName="L", Phone=PHONE)
    stack.apply(POLICY.replace("[Phone]", "{Phone: {search: true}}", 1))
    switch_off = stack.sandbox.add_trigger("Contact", lambda new, old: 1 / 0)
    let_changes_age()
    assert run("migrate", "--changed").code == 1
    switch_off()
    assert run("migrate", "--changed", "--json").report["indexed"] == []
    query = {"q": f"SELECT Id FROM Contact WHERE Phone = '{PHONE}'"}
    assert error_code(stack.call("GET", "query", params=query)) == (400, "CPOD_INDEX_INCOMPLETE")
    assert run("migrate", "--json").report["indexed"] == ["Contact.Phone"]
    assert [each["Id"] for each in stack.call("GET", "query", params=query).json()["records"]] == [old]
