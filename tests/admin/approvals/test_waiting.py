"""How commands report a wait for operators, and an approval that leaves a command to be run again."""

import json
import re
from datetime import timedelta

import pytest

from cpod import Deployment, Incomplete
from cpod.admin.approvals import queue
from cpod.admin.lifecycle import schedules
from cpod.cli import main, operator_login
from tests.support.operators import PASSPHRASE

POLICY = "policy: billing\ncustomer: acme\nobjects: {Billing__c: {fields: [SSN__c]}}\n"


@pytest.fixture
def cpod(vault, monkeypatch, capsys, tmp_path):
    """Runs a command through `main`, which words the errors. Gives its exit code and all that it said."""
    monkeypatch.setenv("CPOD_HOME", str(vault.home.path))
    monkeypatch.setenv("CPOD_PASSPHRASE", PASSPHRASE)
    monkeypatch.setattr(main, "harden", lambda: None)
    monkeypatch.setattr("os.umask", lambda _: 0o022)
    monkeypatch.chdir(tmp_path)

    def run(line):
        operator_login.log_out()
        monkeypatch.setattr("sys.argv", ["cpod", *line.split()])
        with pytest.raises(SystemExit) as ended:
            main.main()
        return ended.value.code, "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize(
    "line",
    [
        "rotate billing",
        "revoke billing --yes",
        "revoke billing --now --yes",
        "operator remove cy",
        "policy apply expiring.yaml",
        "policy drop billing Billing__c.SSN__c",
    ],
)
def test_a_wait_reads_as_one_and_names_its_request(vault, cpod, tmp_path, line):
    vault.apply()
    (tmp_path / "expiring.yaml").write_text(POLICY + "expires: 2999-01-01\n")
    code, said = cpod(line)
    (pending,) = vault.waiting()
    assert code == 1 and f"cpod approve {pending.request.id}" in said
    assert re.search("wait(s|ing) for operators", said, re.I)
    assert not re.search("Error|Mend that|NOT FINISHED", said), said


def test_status_does_not_ask_for_receipts_of_a_key_that_waits_for_approval(vault, cpod):
    cpod("rotate billing")
    _, said = cpod("status")
    assert f"waits for operators: request {vault.waiting()[0].request.id}" in said and "receipt" not in said


@pytest.mark.parametrize(
    ("action", "command"),
    [
        ("decrypt", "decrypt"),
        ("release", "release"),
        ("loosen", "policy apply"),
        ("unseal", "policy apply"),
        ("drop-pages", "rotate billing --drop-missing-pages"),
    ],
)
def test_approving_succeeds_where_the_command_must_be_run_again(vault, cpod, action, command):
    with vault.catalog.read() as db:
        statement = queue.unprotect_statement(db, vault.row(), action)
    with pytest.raises(queue.ApprovalNeeded) as needed:
        queue.require_approval(vault.context, statement, "Unprotect billing")
    request = vault.sign(needed.value.waiting[0], "ann").request
    code, said = cpod(f"approve {request.id} --operator bob --yes")
    assert code == 0 and f"Approved. Run `cpod {command}` again" in said
    assert f"Request {request.id} is approved. Run `cpod {command}` again" in cpod("approve")[1]


def test_status_tells_a_date_that_passed_with_no_proxy_from_an_old_catalog(vault, cpod, monkeypatch):
    vault.schedule()
    vault.approve()
    vault.days_ahead, later = 8, schedules.clock() + timedelta(days=8)
    monkeypatch.setattr(schedules, "clock", lambda: later)
    _, said = cpod("status")
    assert "billing: destroyed" in said and "Destroyed on its date" in said and "catalog" not in said, said
    cpod("upkeep")
    assert "The key is destroyed." in cpod("status")[1]


def test_apply_is_incomplete_while_too_few_stores_have_its_dates(vault, cpod, tmp_path):
    vault.apply("expires: 2998-01-01")
    vault.approve()
    (file := tmp_path / "later.yaml").write_text(POLICY + "expires: 2999-01-01\n")
    with vault.stores_down(1, 2, 3):
        with (
            Deployment.open(vault.home) as deployment,
            pytest.raises(Incomplete, match="do not count") as left,
        ):
            deployment.apply(file)
        assert [update.has_effect for update in left.value.result.updates] == [True]
        code, said = cpod("policy apply later.yaml --json")
    assert code == 1 and "do not count" in json.JSONDecoder().raw_decode(said)[0]["obstacle"]
