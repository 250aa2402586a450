import json
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from cpod import tls
from cpod.auth import client_tokens
from cpod.catalog import Catalog
from cpod.cli.main import app
from cpod.config import TlsConfig
from cpod.errors import CpodError
from cpod.home import Home
from cpod.org.logins import find_login
from cpod.org.session import connect
from tests.support.tokens import changing, make_token, revoke_token


def run(org, *arguments):
    return CliRunner().invoke(app, ["token", *map(str, arguments), "--home", str(org.home)])


def listed(org):
    return {each["name"]: each for each in json.loads(run(org, "list", "--json").stdout)["tokens"]}


def test_create_list_and_revoke(org):
    options = ("--attr", "team=a=b", "--customer", "acme", "--expires", "90d")
    done = run(org, "create", "etl", *options, "--certificate", org.devices["phone"], "--json")
    made = json.loads(done.stdout)
    token = made.pop("token")
    assert "require_token" in done.stderr
    assert listed(org)["etl"] == made
    assert (made["attributes"], made["customer"], made["state"]) == ({"team": "a=b"}, "acme", "active")
    assert made["certificate"] == tls.certificate_fingerprint(org.devices["phone"])
    table = run(org, "list").stdout
    assert made["expires_at"] in table
    assert token not in table
    assert "in use" in str(run(org, "create", "etl").exception)
    assert run(org, "revoke", made["id"]).exit_code == run(org, "revoke", "etl").exit_code == 0
    assert listed(org)["etl"]["state"] == "revoked"
    assert "No token" in str(run(org, "revoke", "nobody").exception)


@pytest.mark.parametrize(
    "options",
    [
        "--attr role",
        "--attr Role=a",
        "--attr username=admin",
        "--attr customer=acme",
        "--attr a=1 --attr a=2",
        "--expires 90",
        "--expires 2020-01-01",
        "--expires 01/02/2099",
    ],
)
def test_bad_options_are_usage_errors(org, options):
    assert run(org, "create", "bad", *options.split()).exit_code == 2
    assert "bad" not in listed(org)


def test_an_unknown_customer_or_a_bad_certificate_makes_no_token(org):
    assert "No policy belongs" in str(run(org, "create", "bad", "--customer", "acne").exception)
    assert "no PEM" in str(run(org, "create", "bad", "--certificate", org.home / "cpod.yaml").exception)
    assert "bad" not in listed(org)
    home = Home.open(org.home)
    missing = home.config.model_copy(update={"tls": TlsConfig(client_ca=org.home / "absent.pem")})
    with pytest.raises(CpodError, match="client_ca"):
        tls.server_context(replace(home, config=missing))


def test_revocations_carry_over_to_an_older_catalog(org, tmp_path):
    make_token(org.home, "gone")
    with Catalog.create(f"sqlite:///{tmp_path}/older.db") as older, older.write() as restored:
        with changing(org.home) as (db, _):
            client_tokens.copy_to_restored(db, restored)
        revoke_token(org.home, "gone")
        with changing(org.home) as (db, _):
            client_tokens.copy_to_restored(db, restored)
        assert [each.revoked for each in client_tokens.list_clients(restored) if each.name == "gone"] == [
            True
        ]


def test_jobs_present_cpod_token_or_an_operators_key(org, monkeypatch):
    home = Home.open(org.home)
    home = replace(home, config=home.config.model_copy(update={"require_token": True}))
    monkeypatch.setenv("CPOD_SF_ACCESS_TOKEN", org.sandbox.token)
    monkeypatch.delenv("CPOD_TOKEN", raising=False)
    with connect(home, find_login(home.config)) as job:
        with pytest.raises(CpodError, match="CPOD_TOKEN"), job.through_proxy():
            pass
        with job.through_proxy(client_tokens.recipient_key_of("an operator")) as clear:
            assert clear.client.Contact.get(org.contact)["LastName"] == "Thistlewood"
        monkeypatch.setenv("CPOD_TOKEN", make_token(org.home, "job", {"role": "support"}))
        with job.through_proxy() as clear:
            assert clear.client.Contact.get(org.contact)["LastName"] == "Thistlewood"
