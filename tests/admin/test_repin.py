"""A refreshed sandbox org: the same address and tokens, and a new org id."""

import json
import re

import pytest

from cpod.catalog import Catalog, pinned_org
from cpod.home import Home
from tests.support.operators import Team
from tests.support.stack import CONTACTS, deployed, error_code

NEW = "00D000000000777"
WRONG_ORG = (403, "CPOD_WRONG_ORG")


@pytest.fixture
def org(tmp_path, monkeypatch):
    with deployed(tmp_path, CONTACTS) as stack:
        stack.old = stack.sandbox.org_id
        stack.configure(org_id=stack.old)
        stack.restart()
        stack.contact = stack.create("Contact", LastName="Thistlewood")
        monkeypatch.setenv("CPOD_SF_ACCESS_TOKEN", stack.sandbox.token)
        yield stack


def refresh(org):
    org.sandbox.org_id = org.sandbox._org.id = f"{NEW}EAA"
    org.restart()


def read(org):
    return org.call("GET", f"sobjects/Contact/{org.contact}")


def test_the_refusal_names_the_command_that_serves_the_new_org(org):
    org.cpod("scan")
    refresh(org)
    assert error_code(read(org)) == WRONG_ORG
    command = re.search("`cpod (.*)`", read(org).json()[0]["message"])[1]
    assert command in org.cpod("scan", check=False).stderr

    assert '"event"' not in org.cpod(*command.split()).stderr
    assert read(org).json()["LastName"] == "Thistlewood"
    assert json.loads(org.cpod("status", "--json").stdout)["policies"][0]["unscanned"]
    org.cpod("scan")
    org.cpod(*command.split())
    events = map(json.loads, org.cpod("audit", "export").stdout.splitlines())
    (logged,) = (event["statement"] for event in events if event["event"] == "repin")
    assert (logged["old_org_id"], logged["org_id"]) == (org.old[:15], NEW)


def test_the_old_org_is_refused_at_once_and_a_restore_does_not_bring_it_back(org, tmp_path):
    org.cpod("backup", "--out", tmp_path / "before")
    org.cpod("repin", NEW)
    assert error_code(read(org)) == WRONG_ORG
    org.stop()
    org.cpod("restore", tmp_path / "before", "--yes")
    org.start()
    assert error_code(read(org)) == WRONG_ORG


def test_cursors_are_forgotten_since_a_copy_keeps_its_time_stamps(org):
    org.cpod("scan", "--changed")
    with Catalog.open(Home.open(org.home).catalog_url) as catalog:
        with catalog.write() as db:
            assert db.exec_driver_sql("UPDATE walk_cursors SET since = '2999-01-01T00:00:00+00:00'").rowcount
        org.cpod("repin", NEW)
        with catalog.read() as db:
            assert db.exec_driver_sql("SELECT count(*) FROM walk_cursors").scalar() == 0


def test_an_erased_record_stays_erased(org):
    org.cpod("erase", "Contact", org.contact, "--yes")
    refresh(org)
    org.cpod("repin", NEW)
    assert "Thistlewood" not in read(org).text and read(org).status_code == 200


def test_unsettled_writes_need_the_word_that_the_old_org_is_gone(org):
    job = org.call("POST", "jobs/ingest", json={"object": "Contact", "operation": "insert"}).json()["id"]
    org.call(
        "PUT", f"jobs/ingest/{job}/batches", data="LastName\nOpen\n", headers={"Content-Type": "text/csv"}
    )
    done = org.cpod("repin", NEW, check=False)
    assert done.returncode == 1 and "Pending keys: 1." in done.stderr
    assert read(org).status_code == 200
    org.cpod("repin", NEW, "--old-org-gone")


def test_editing_the_catalog_does_not_get_past_the_setting(org):
    with Catalog.open(Home.open(org.home).catalog_url) as catalog, catalog.write() as db:
        pinned_org.replace_org(db, NEW)
    refresh(org)
    assert error_code(read(org)) == WRONG_ORG
    assert "org_id in cpod.yaml" in read(org).text


def test_operators_must_approve_each_time(org):
    team = Team(Home.open(org.home))
    refresh(org)
    request = re.search(r"cpod approve (\w+)", org.cpod("repin", NEW, check=False).stderr)[1]
    for name in ("ann", "bob"):
        assert org.cpod("repin", NEW, check=False).returncode == 1
        assert error_code(read(org)) == WRONG_ORG
        done = org.cpod("approve", request, "--yes", env=team.env(name), check=False)
        assert f"SERVE org {NEW} in place of {org.old[:15]}" in done.stderr
    assert "Run `cpod repin` again" in done.stdout
    org.cpod("repin", NEW)
    assert read(org).status_code == 200
    assert "waits for operators" in org.cpod("repin", org.old, check=False).stderr
