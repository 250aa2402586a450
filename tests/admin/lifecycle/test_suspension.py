import json
import time
from datetime import UTC, datetime, timedelta

import pytest
from typer.testing import CliRunner

from cpod.cli.main import app
from cpod.policy.times import format_utc
from tests.support.catalogs import copy_database, query
from tests.support.stack import deployed, error_code

SUSPENDED = (403, "CPOD_POLICY_SUSPENDED")
CUSTOMER = """
policy: {name}
customer: {customer}
objects:
  Contact:
    when: {{Department: [{name}]}}
    fields:
      Phone: {{mask: last4}}
      Email: {{mask: email, search: true}}
      Description: {{}}
"""
LEADS = "{{policy: leads, {} objects: {{Lead: {{fields: {{Description: {{}}, Email: {{search: true}}}}}}}}}}"
VALUES = {"Phone": "555-010-1234", "Email": "grace@example.com", "Description": "A remark"}
MASKS = {"Phone": "****1234", "Email": "g****@example.com", "Description": "[restricted]"}


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    policies = [CUSTOMER.format(name=name, customer=f"{name}/emea") for name in ("acme", "globex")]
    folder = tmp_path_factory.mktemp("lifecycle")
    with deployed(folder, *policies, LEADS.format(""), lease_seconds=2, upkeep_seconds=0.5) as made:
        yield made


def run(stack, *arguments, code=0, typed=None):
    result = CliRunner().invoke(app, [*arguments, "--home", str(stack.home)], input=typed)
    assert result.exit_code == code, (result.output, result.exception)
    return result


def state(stack, name):
    return query(stack, f"SELECT state FROM policies WHERE name = '{name}'")[0][0]


def contact(stack, department):
    return stack.create("Contact", LastName="Hopper", Department=department, **VALUES)


def shown(stack, record):
    row = stack.read("Contact", record)
    return {name: row[name] for name in VALUES}


def until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_a_suspension_masks_one_customer_and_no_mask_overwrites_a_value(stack):
    ours, theirs = contact(stack, "acme"), contact(stack, "globex")
    path, search = f"sobjects/Contact/{ours}", "SELECT Id FROM Contact WHERE Email = 'grace@example.com'"
    assert shown(stack, ours) == VALUES
    run(stack, "suspend", "--customer", "acme")
    assert (shown(stack, ours), shown(stack, theirs)) == (MASKS, VALUES)
    assert stack.call("GET", path).headers["Cpod-Restricted"] == "3"
    for fields in ({"Phone": "555"}, {"Phone": None}, MASKS, {"Department": "globex", **VALUES}):
        assert error_code(stack.call("PATCH", path, json=fields)) == SUSPENDED
    new = {"LastName": "New", "Department": "acme", **VALUES}
    assert error_code(stack.call("POST", "sobjects/Contact", json=new)) == SUSPENDED
    assert stack.call("PATCH", path, json={"Title": "Admiral"}).status_code == 204
    found = {row["Id"] for row in stack.client().query(search)["records"]}
    assert found & {ours, theirs} == {theirs}

    run(stack, "resume", "acme")
    assert stack.call("PATCH", path, json=MASKS).headers["Cpod-Skipped"] == "3"
    moved = stack.call("PATCH", path, json={"Department": "globex", **MASKS})
    assert error_code(moved) == (400, "CPOD_POLICY_CHANGE")
    assert shown(stack, ours) == VALUES


def test_revoke_waits_and_can_be_cancelled_even_after_a_restore(stack):
    record = contact(stack, "acme")
    [preview] = json.loads(run(stack, "revoke", "acme", "--dry-run", "--json").stdout)["policies"]
    assert preview["coverage"][0]["fields"] == list(VALUES)
    run(stack, "revoke", "acme", typed="globex\n", code=1)
    for usage in (["--wait", "7"], ["--wait", "1d", "--now"], ["--customer", "acme"]):
        run(stack, "revoke", "acme", "--yes", *usage, code=2)
    assert state(stack, "acme") == "active"

    copy_database(stack.home / "catalog.db", stack.folder / "backup.db")
    [result] = json.loads(run(stack, "revoke", "acme", "--yes", "--json").stdout)["policies"]
    wait = datetime.fromisoformat(result["destroy_at"]) - datetime.fromisoformat(result["suspend_at"])
    assert (result["state"], wait, shown(stack, record)) == ("scheduled", timedelta(days=7), MASKS)
    assert f"at {result['destroy_at']}. `cpod cancel acme`" in run(stack, "status").stdout

    stack.stop()
    copy_database(stack.folder / "backup.db", stack.home / "catalog.db")
    stack.start()
    assert shown(stack, record) == MASKS
    run(stack, "cancel", "acme")
    assert shown(stack, record) == VALUES


def test_a_contract_ends_is_extended_and_ends_for_good_with_nobody_present(stack):
    lead = stack.create("Lead", LastName="Hopper", Company="Navy", Description="A remark")

    def remark():
        return stack.read("Lead", lead)["Description"]

    def expire(seconds, wait):
        stack.apply(
            LEADS.format(
                f"expires: '{format_utc(datetime.now(UTC) + timedelta(seconds=seconds))}', wait: {wait},"
            )
        )

    expire(3, "1d")
    until(lambda: remark() == "[restricted]")
    search = stack.call("GET", "query", params={"q": "SELECT Id FROM Lead WHERE Email = 'a@example.com'"})
    assert error_code(search) == SUSPENDED
    assert "leads: scheduled" in run(stack, "status").stdout
    expire(86400, "1d")
    assert remark() == "A remark"
    expire(3, "2s")
    until(lambda: state(stack, "leads") == "destroyed")
    assert remark() is None
