"""`cpod approve`, as operators use it."""

import json

import pytest
from typer.testing import CliRunner

from cpod.auth import client_tokens
from cpod.cli.main import app
from cpod.cli.operator_login import log_out
from tests.support.operators import PASSPHRASE


@pytest.fixture
def cpod(vault):
    def run(*arguments, home=vault.home.path, typed=None):
        log_out()
        env = {"CPOD_HOME": str(home), "CPOD_PASSPHRASE": PASSPHRASE}
        return CliRunner().invoke(app, list(map(str, arguments)), env=env, input=typed)

    return run


def test_one_operator_signs_here_and_one_on_a_machine_with_no_home(vault, cpod, tmp_path):
    with vault.catalog.write() as db:
        client_tokens.create_client_token(db, vault.cluster, "portal", customer="acme/emea")
    asked = cpod("revoke", "--customer", "acme", "--now", "--yes", "--json")
    assert asked.exit_code == 1
    request_id = json.loads(asked.stdout)["requests"][0]["id"]
    assert f"cpod approve {request_id}" in cpod("status").stdout
    assert "Nothing was signed" in str(
        cpod("approve", request_id, "--operator", "ann", typed="y\n").exception
    )
    assert (
        "1 of 2 approvals (ann)" in cpod("approve", request_id, "--operator", "ann", typed="approve\n").stdout
    )

    file = tmp_path / "request.json"
    assert cpod("approve", request_id, "--export", file).exit_code == 0
    away = cpod("approve", "--file", file, "--key", vault.team.key_file("bob"), "--yes", home=tmp_path / "no")
    assert "DESTROY billing" in away.stderr
    assert vault.fragments_left() == 5

    assert "billing: destroyed." in cpod("approve", "--import", file).stdout
    assert vault.fragments_left() == 0
    assert "No request" in str(cpod("approve", "--import", file).exception)
    with vault.catalog.read() as db:
        assert client_tokens.live_clients(db, vault.cluster.public_key) == []
    assert cpod("proof", "billing", "--out", tmp_path / "proof").exit_code == 0


def test_a_rejected_revocation_leaves_the_policy_suspended(vault, cpod):
    asked = cpod("revoke", "billing", "--yes")
    assert (asked.exit_code, "WAITING FOR OPERATORS" in asked.stdout) == (1, True)
    (listed,) = json.loads(cpod("approve", "--json").stdout)["requests"]
    assert "cpod resume" in cpod("approve", listed["id"], "--reject").stdout
    assert cpod("approve").stdout == "Nothing waits for approval.\n"
    assert vault.state("billing") == "suspended"


def test_bad_input_is_explained(cpod, tmp_path):
    (file := tmp_path / "request.json").write_text("[" * 100_000)
    assert "is not a request" in str(cpod("approve", "--file", file).exception)
    for arguments in (["--reject"], ["abc", "--file", file], ["abc", "--reject", "--export", file]):
        assert cpod("approve", *arguments).exit_code == 2
