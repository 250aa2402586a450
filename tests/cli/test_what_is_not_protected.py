"""Commands say when a field is no longer sealed, and when a filter cannot see it."""

import json

import pytest
from typer.testing import CliRunner

from cpod.cli.main import app
from cpod.home import Home
from tests.support.sealed import add_token
from tests.support.stack import deployed

CONTACTS = "policy: contacts\nobjects: {Contact: {fields: {Email: {search: true}}}}\n"
LEADS = "policy: leads\nobjects: {Lead: {fields: [Phone]}}\n"


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("stack"), f"{CONTACTS}---\n{LEADS}", lease_seconds=2) as made:
        yield made


def cpod(stack, *arguments, **env):
    env |= {"CPOD_HOME": str(stack.home), "CPOD_SF_ACCESS_TOKEN": stack.sandbox.token}
    done = CliRunner().invoke(app, arguments, env=env, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done


def test_status_and_apply_show_a_released_field_as_released(stack, tmp_path):
    (file := tmp_path / "leads.yaml").write_text(LEADS.replace("Phone", "Email"))
    cpod(stack, "release", "leads", "--yes")
    assert "Lead: Phone (released)" in cpod(stack, "status").stdout
    shown = {each["name"]: each for each in json.loads(cpod(stack, "status", "--json").stdout)["policies"]}
    assert (shown["leads"]["fields"], shown["leads"]["released"]) == ([], ["Lead.Phone"])
    assert (shown["contacts"]["fields"], shown["contacts"]["released"]) == (["Contact.Email"], [])
    planned = cpod(stack, "policy", "apply", str(file), "--dry-run").stdout
    assert "! Lead.Phone: released, so NOT protected" in planned
    assert "leads has released Lead.Phone" in planned
    cpod(stack, "release", "leads", "--cancel")
    assert "released" not in cpod(stack, "status").stdout
    assert "released" not in cpod(stack, "policy", "apply", str(file), "--dry-run").stdout


def test_a_filter_on_a_restricted_policy_says_that_it_needs_a_token(stack):
    record_id = stack.create("Contact", LastName="X", Email="ann@example.com")
    erase = ("erase", "contact", "--where", "Email = 'ann@example.com'", "--dry-run", "--json")
    assert "CPOD_TOKEN" not in cpod(stack, *erase).stderr
    stack.apply(CONTACTS + "access: {read: [{role: billing}]}")
    env = {"CPOD_HOME": str(stack.home), "CPOD_SF_ACCESS_TOKEN": stack.sandbox.token}
    without = CliRunner().invoke(app, erase, env=env)
    assert "$CPOD_TOKEN" in without.stderr
    assert record_id[:15] not in without.stdout
    token = add_token(Home.open(stack.home), "eraser", "billing")
    assert json.loads(cpod(stack, *erase, CPOD_TOKEN=token).stdout)["records"] == [record_id[:15]]
