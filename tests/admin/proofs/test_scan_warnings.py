"""`cpod revoke` says beforehand if the certificate will lack a clean scan."""

import json

import pytest
from typer.testing import CliRunner

from cpod.admin.proofs.scans import record_scan
from cpod.catalog.policies import get_policy
from cpod.cli.main import app
from cpod.proof.disclosures import Scan, ScannedField
from cpod.state.snapshot import LoadedPolicy
from cpod_keystore.protocol.statements import now
from tests.support.admin import run_admin
from tests.support.erasure import World, quick_keys


@pytest.fixture
def world(tmp_path):
    with quick_keys():
        world = World(tmp_path)
        world.apply("customer: acme/emea")
        yield world


def scan(world, clear=0):
    def record(context):
        counts = {"sealed": 5, "deleted": 0, "clear": clear, "damaged": 0, "copied": 0, "forbidden": 0}
        field = ScannedField(object="A__c", field="B__c", complete=True, **counts)
        with context.change() as db:
            loaded = LoadedPolicy.from_row(get_policy(db, "p"))
            statement = Scan(policy_id=loaded.row.id, policy="p", fields=(field,), at=now())
            record_scan(
                db, context.cluster.identity, statement, loaded, [] if clear else loaded.policy.rules()
            )

    run_admin(world.home, record)


def revoke(world, *arguments, typed=""):
    return CliRunner().invoke(app, ["revoke", *arguments, "--home", str(world.home.path)], input=typed)


def warning(world, *selection):
    result = revoke(world, *(selection or ["p"]), "--dry-run", "--json")
    assert json.loads(result.stdout)["dry_run"]
    return " ".join(result.stderr.split())


def test_it_warns_until_the_last_scan_is_clean_and_up_to_date(world):
    assert warning(world).startswith("Warning: Policy p has not been scanned.")
    assert warning(world, "--customer", "acme") == warning(world)
    scan(world)
    assert warning(world) == ""
    scan(world, clear=3)
    assert "was not clean" in warning(world)
    scan(world)
    file = world.folder / "p.yaml"
    file.write_text(file.read_text().replace("{B__c:", "{C__c: {}, B__c:"))
    assert (
        CliRunner().invoke(app, ["policy", "apply", str(file), "--home", str(world.home.path)]).exit_code == 0
    )
    assert "has changed since its last scan" in warning(world)


def test_the_warning_comes_before_the_question_and_stops_nothing(world):
    declined = revoke(world, "p", "--now", typed="no\n")
    assert declined.exit_code == 1
    assert declined.stderr.index("Warning:") < declined.stderr.index("Type the policy's name")
    done = revoke(world, "p", "--now", "--yes", "--json")
    assert (done.exit_code, json.loads(done.stdout)["policies"][0]["state"]) == (0, "destroyed")
    assert "has not been scanned" in done.stderr
