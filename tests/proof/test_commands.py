import json
import shutil

import pytest
from typer.testing import CliRunner

from cpod.cli.main import app
from cpod.errors import CpodError

NONCE = "chosen-by-the-auditor"


@pytest.fixture
def run(vault, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CPOD_HOME", str(vault.home.path))
    vault.add_policy("billing", "acme/emea")
    return lambda line, typed="": CliRunner().invoke(app, line, input=typed)


def test_pin_revoke_prove_and_verify_without_a_home(run, vault, tmp_path):
    assert run("trust --out trust.json").exit_code == 0
    revoked = run("revoke billing --now --json", "billing\n")
    assert "CardNumber__c" in revoked.stderr
    assert json.loads(revoked.stdout)["policies"][0]["state"] == "destroyed"
    assert run("proof billing --out a/b").exit_code == 0
    shutil.rmtree(vault.home.path)
    verified = run("verify a/b/proof.json --trust trust.json")
    assert verified.exit_code == 0
    assert verified.stdout.startswith("VALID, WITH CONCERNS.") and "SSD" in verified.stdout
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
    for line in ("revoke --now --yes", "revoke billing --customer acme --now --yes"):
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


def test_out_replaces_only_an_earlier_version(run, vault):
    vault.add_policy("other")
    for name in ("billing", "other"):
        vault.revoke(name)
    for line in ("trust --out trust.json", "proof billing --out report") * 2:
        assert run(line).exit_code == 0
    for line in ("trust --out home/deployment.key", "proof other --out report"):
        assert "already holds something else" in str(run(line).exception)


def test_a_saved_checkpoint_a_timestamp_and_a_challenge(run, vault, authority):
    with authority.serving() as settings:
        with (vault.home.path / "cpod.yaml").open("a") as config:
            config.write(f"timestamps: {{url: '{settings.url}', ca: '{settings.ca}'}}\n")
        assert run("trust --out trust.json").exit_code == 0
        assert "countersigned by 5 stores" in run("checkpoint --out saved.json").stdout
        vault.revoke("billing")
        assert "already holds something else" in str(run("checkpoint --out saved.json").exception)
        written = json.loads(run("proof billing --out . --since saved.json --json").stdout)
    assert written["files"] == ["proof.json", "proof.html", "proof.pdf"]
    assert run(f"challenge billing --nonce {NONCE} --out answer.json").exit_code == 0
    line = "verify proof.json --trust trust.json --checkpoint saved.json --answer answer.json --json --nonce"
    report = json.loads(run(f"{line} {NONCE}").stdout)
    assert report["valid"] and report["stamped_at"]
    assert {"witnesses", "consistency", "challenge", "timestamp"} <= {
        check["name"] for check in report["checks"]
    }
    assert run(f"{line} {NONCE}-other").exit_code == 1


def test_a_challenge_catches_stores_that_were_restored(run, vault, tmp_path):
    for number in (1, 2, 3):
        shutil.copytree(vault.folder(number), tmp_path / f"copy-{number}")
    vault.revoke("billing")
    for number in (1, 2, 3):
        shutil.rmtree(vault.folder(number))
        shutil.copytree(tmp_path / f"copy-{number}", vault.folder(number))
    result = run(f"challenge billing --nonce {NONCE} --out answer.json")
    assert "NOT CONFIRMED" in str(result.exception)
    assert "store-2: its fragment is held" in result.stdout and (tmp_path / "answer.json").exists()


def test_wrong_usage(run):
    assert run("challenge billing --nonce short --out a").exit_code == 2
    for options in ("--answer a", f"--nonce {NONCE}", "--record 003000000000001"):
        assert run(f"verify p --trust t {options}").exit_code == 2
