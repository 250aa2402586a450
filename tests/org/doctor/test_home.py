import shutil
import time
from datetime import timedelta

import pytest

from cpod import tls
from cpod.admin.backup.archive import make_backup
from cpod.admin.rotation import rotate
from cpod.org.doctor import examine_home
from cpod.policy import parse_policies
from cpod_keystore.folder import FolderStore
from tests.support.admin import run_admin
from tests.support.sealed import forge_access


def examine(site, drafts=()):
    return {check.name: check for check in examine_home(site.home, drafts)}


def text(check):
    return " ".join(f"{finding.subject}: {finding.problem}" for finding in check.findings)


def test_a_new_home(site):
    drafts = parse_policies(
        "policy: wide\nkey: {fragments: {k: 2, n: 4}}\nobjects: {Lead: {fields: [Title]}}"
    )
    checks = examine(site, drafts)
    assert [name for name, check in checks.items() if check.level == "ok"] == [
        "stores",
        "clocks",
        "catalog",
        "policies",
    ]
    assert "no backup" in text(checks["backups"])
    assert "Billing__c.CardNumber__c" in text(checks["scans"])
    assert "wide: With 2 of 4 fragments" in text(checks["keys"])
    assert "3 of 5 fragments" not in text(checks["keys"])


def test_lost_stores(site):
    for store, level in (("store-1", "warning"), ("store-2", "failed")):
        shutil.rmtree(site.path / "fragments" / store)
        checks = examine(site)
        assert (checks["stores"].level, checks["keys"].level) == ("failed", level)
        assert store in text(checks["stores"])


@pytest.mark.parametrize(("skew", "level"), [(75, "warning"), (-3600, "failed")])
def test_wrong_clocks(site, monkeypatch, skew, level):
    monkeypatch.setattr(FolderStore, "clock", lambda _: time.time() + skew)
    assert examine(site)["clocks"].level == level


@pytest.mark.parametrize(("days", "words"), [(10, "expires on"), (0.5, "expired on")])
def test_an_ending_certificate(site, monkeypatch, days, words):
    monkeypatch.setattr(tls, "_CA_LIFE", timedelta(days=days))
    tls.create_local_ca(site.home)
    assert words in text(examine(site)["tls"])


def test_a_missing_certificate(site):
    site.configure(tls={"cert": "gone.pem", "key": "gone.key"})
    assert examine(site)["tls"].level == "failed"


def test_backups_that_are_fresh_stale_killed_and_damaged(site):
    first = run_admin(site.home, make_backup)
    assert "would lose" not in text(examine(site)["backups"])
    forge_access(site.home, "billing", read=[{"role": "billing"}])
    assert "has changed since the backup" in text(examine(site)["backups"])
    run_admin(site.home, rotate.rotate_key, "billing").backup.unlink()
    assert examine(site)["backups"].level == "warning"
    for keyrings in site.path.glob("fragments/*/keyrings"):
        shutil.rmtree(keyrings)
    killed = examine(site)["backups"]
    assert (killed.level, "no keyring within reach" in text(killed)) == ("failed", True)
    first.write_bytes(first.read_bytes()[:100])
    assert "damaged" in text(examine(site)["backups"])


def test_an_older_catalog_and_loose_modes(site, template):
    run_admin(site.home, rotate.rotate_key, "billing")
    shutil.copy(template / "catalog.db", site.path / "catalog.db")
    (site.path / "deployment.key").chmod(0o644)
    told = text(examine(site)["catalog"])
    assert "may be an older copy" in told
    assert "deployment.key: Its mode" in told


def test_a_damaged_catalog_passes_no_check_that_needs_it(site):
    (site.path / "catalog.db").write_bytes(b"not a database" * 100)
    checks = examine(site)
    assert checks["catalog"].level == "failed"
    assert {checks[name].level for name in ("keys", "backups", "scans")} == {"unchecked"}
