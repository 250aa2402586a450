import json
import shutil
from contextlib import closing

import pytest
import typer
from typer.testing import CliRunner

from cpod.cli import deletion
from cpod.errors import CpodError
from tests.support.custody import Vault

APP = typer.Typer()
for command in (deletion.revoke, deletion.trust, deletion.proof, deletion.verify):
    APP.command()(command)


@pytest.fixture
def vault(tmp_path):
    with closing(Vault(tmp_path / "home")) as made:
        yield made


@pytest.fixture
def run(vault, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CPOD_HOME", str(vault.home.path))
    vault.add_policy("billing", "acme/emea")
    return lambda line, typed="": CliRunner().invoke(APP, line, input=typed)


def test_pin_revoke_prove_and_verify_without_a_home(run, vault, tmp_path):
    assert run("trust --out trust.json").exit_code == 0
    revoked = run("revoke billing --now --json", "billing\n")
    assert "CardNumber__c" in revoked.stderr
    assert json.loads(revoked.stdout)["policies"][0]["state"] == "destroyed"
    assert run("proof billing --out a/b").exit_code == 0
    shutil.rmtree(vault.home.path)
    verified = run("verify a/b/proof.json --trust trust.json")
    assert verified.exit_code == 0
    assert verified.stdout.startswith("VALID.") and "SSD" in verified.stdout
    assert json.loads(run("verify a/b/proof.json --trust trust.json --json").stdout)["policy"] == "billing"

    file = tmp_path / "a/b/proof.json"
    file.write_text(file.read_text().replace("acme/emea", "globex"))
    refused = run("verify a/b/proof.json --trust trust.json")
    assert refused.exit_code == 1
    assert refused.stdout.startswith("NOT VALID.") and "globex" not in refused.stdout
    assert "not a file from `cpod trust`" in str(
        run("verify a/b/proof.json --trust a/b/proof.json").exception
    )


def test_nothing_is_destroyed_by_a_slip(run, vault):
    for line in ("revoke billing --yes", "revoke --now --yes", "revoke billing --customer acme --now --yes"):
        assert run(line).exit_code == 2
    for typed in ("", "\n", "y\n", "Billing\n"):
        assert isinstance(run("revoke billing --now", typed).exception, CpodError)
    assert "no policy named" in str(run("revoke biling --now --yes").exception)
    assert vault.state("billing") == "active"
    assert len(list(vault.home.path.rglob("*.fragment"))) == 5


def test_an_unfinished_revocation_fails_and_names_the_stores(run, vault):
    with vault.stores_down(1, 2, 3):
        result = run("revoke --customer acme --now", "acme\n")
    assert result.exit_code == 1
    assert "NOT FINISHED" in result.stdout and "store-3" in result.stdout
    assert run("revoke --customer acme --now --yes").exit_code == 0


def test_out_replaces_only_an_earlier_edition(run, vault):
    vault.add_policy("other")
    for name in ("billing", "other"):
        vault.revoke(name)
    for line in ("trust --out trust.json", "proof billing --out report") * 2:
        assert run(line).exit_code == 0
    for line in ("trust --out home/deployment.key", "proof other --out report"):
        assert "already holds something else" in str(run(line).exception)
