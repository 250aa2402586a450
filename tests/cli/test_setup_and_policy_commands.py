import json
import os
import subprocess
import sys

import pytest
import structlog
from typer.testing import CliRunner

from cpod.cli import main
from cpod.home import Home
from tests.support.forked import run_cpod
from tests.support.paths import ROOT

POLICIES = ROOT / "policies"
INIT = ("init", "--upstream", "http://127.0.0.1:1")


@pytest.fixture
def cpod(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        monkeypatch.setenv("CPOD_HOME", str(tmp_path / "home"))
        monkeypatch.setattr(sys, "argv", ["cpod", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main.main()
        printed = capsys.readouterr()
        assert ended.value.code == code, printed
        return printed.err if code else printed.out

    return run


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_help_loads_nothing_heavy(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "cpod", "--help"]
    environment = os.environ | {"CPOD_HOME": str(tmp_path)}
    done = subprocess.run(command, capture_output=True, text=True, check=True, env=environment)
    assert "policy" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"aiohttp", "cryptography", "pydantic", "sqlalchemy"}


def test_init_makes_a_private_home_once(cpod, tmp_path):
    cpod(*INIT)
    home = tmp_path / "home"
    assert [path for path in (home, *home.rglob("*")) if path.stat().st_mode & 0o077] == []
    before = contents(home)
    assert "already exists" in cpod(*INIT, code=1)
    assert contents(home) == before
    for name in ("cpod.yaml", "catalog.db"):
        (home / name).unlink()
        before = contents(home)
        assert "already exists" in cpod(*INIT, code=1)
        assert contents(home) == before


def test_backups_go_to_the_home_wherever_init_ran(cpod, tmp_path):
    cpod(*INIT)
    assert Home.open(tmp_path / "home").config.backups == tmp_path / "home" / "backups"


def test_a_refused_init_leaves_nothing(cpod, tmp_path):
    assert "https" in cpod("init", "--upstream", "http://example.test", code=2)
    assert "postgresql://" in cpod(*INIT, "--catalog", "mysql://db.test/cpod", code=2)
    assert "absent.pem" in cpod(*INIT, "--upstream-ca", "absent.pem", code=1)
    assert list(tmp_path.iterdir()) == []


def test_home_goes_before_or_after_the_command(cpod, tmp_path):
    cpod("--home", "other", *INIT, "--catalog", "sqlite:///data/c.db")
    assert Home.open(tmp_path / "other").catalog_file == tmp_path / "data/c.db"
    assert "No policies yet" in cpod("status", "--home", "other")
    assert "cpod init" in cpod("status", code=1)


def test_check_needs_no_home_and_reports_every_file(cpod, tmp_path):
    assert "Billing__c.CVV__c: forbidden" in cpod("policy", "check", POLICIES / "billing.yaml")
    (tmp_path / "a.yaml").write_text('"[bold]\\e[2J": x')
    (tmp_path / "b.yaml").write_text("\npolcy: x")
    error = cpod("policy", "check", "a.yaml", "b.yaml", code=1)
    assert "a.yaml:1: [bold]\\x1b[2J: unknown key" in error
    assert "b.yaml:2: polcy: unknown key. Did you mean `policy`?" in error


def test_apply_then_status_while_stores_go_down(cpod, tmp_path):
    cpod(*INIT)
    apply = ("policy", "apply", POLICIES / "billing.yaml")
    assert "billing: would be created" in cpod(*apply, "--dry-run")
    assert "+ Billing__c.SSN__c: encrypted" in cpod(*apply)
    assert json.loads(cpod(*apply, "--json"))["policies"][0]["result"] == "unchanged"
    assert "5 of 5 reachable, 3 needed. Margin 2." in cpod("status")
    for store in sorted((tmp_path / "home/fragments").glob("store-*"))[:3]:
        store.rename(tmp_path / store.name)
    assert "UNAVAILABLE until 1 more" in cpod("status")
    [policy] = json.loads(cpod("status", "--json"))["policies"]
    assert (policy["state"], policy["records"], policy["forbidden"]) == ("active", 0, ["Billing__c.CVV__c"])
    assert (policy["fragments"]["reachable"], policy["fragments"]["margin"]) == (2, -1)


def test_a_bug_shows_no_value(cpod, monkeypatch):
    value = "4111" * 4

    def fail(_):
        raise KeyError(value)

    monkeypatch.setattr(Home, "open", fail)
    error = cpod("status", code=1)
    assert "KeyError" in error
    assert value not in error


@pytest.fixture
def damaged_fragment(cpod, tmp_path):
    cpod(*INIT)
    cpod("policy", "apply", POLICIES / "contacts.yaml")
    (fragment,) = (tmp_path / "home" / "fragments" / "store-1").rglob("*.fragment")
    fragment.write_bytes(b"damaged")


def test_warnings_stay_out_of_a_result_whatever_was_configured_before(damaged_fragment):
    structlog.configure(logger_factory=lambda *_: structlog.PrintLogger(sys.stdout))
    done = CliRunner().invoke(main.app, ["rotate", "contacts", "--json"])
    assert json.loads(done.stdout) and "store skipped" in done.stderr


def test_warnings_stay_out_of_a_result(damaged_fragment, tmp_path):
    done = run_cpod("--home", tmp_path / "home", "rotate", "contacts", "--json")
    assert json.loads(done.stdout) and "store skipped" in done.stderr
