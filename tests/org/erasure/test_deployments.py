"""Erasure and pending keys together with operators, sealing, a restore and `cpod serve`'s upkeep."""

import json
import os
import time

from cpod.home import Home
from tests.support import bulk
from tests.support.operators import Team
from tests.support.people import GONE, as_csv, newest, person, shown
from tests.support.stack import deployed

FIELDS = '{LastName: {when_deleted: "[deleted]"}, Email: {}, Phone: {}, Description: {}}'
CONTACTS, LEADS = (
    f"policy: {name.lower()}s\nobjects: {{{name}: {{person: Email, fields: {FIELDS}}}}}\n"
    for name in ("Contact", "Lead")
)
QUICK = {"lease_seconds": 2, "settle_seconds": 1, "upkeep_seconds": 0}


def lose_reply(stack, values):
    stack.sandbox.fail_next("POST", "/sobjects/Contact$", 503, after_saving=True)
    assert stack.call("POST", "sobjects/Contact", json=values).status_code == 503
    return newest(stack, "Contact")


def test_a_person_under_two_policies_takes_one_approval_from_each_operator(tmp_path):
    cards = "policy: cards\nobjects: {Billing__c: {fields: [Notes__c]}}"
    with deployed(tmp_path, CONTACTS, LEADS, cards, **QUICK) as stack:
        team, ann, out = Team(Home.open(stack.home)), person("Ann"), tmp_path / "out"
        contact, lead = stack.create("Contact", **ann), stack.create("Lead", Company="Acme", **ann)
        stack.cpod("trust", "--out", tmp_path / "trust.json")

        asked = stack.cpod("erase", "--person", ann["Email"], "--out", out, "--yes", check=False)
        assert asked.returncode == 1
        assert "no policy gives them a `person` field: Billing__c" in asked.stdout
        request = json.loads(stack.cpod("approve", "--json").stdout)["requests"][0]["id"]
        for name in ("ann", "bob"):
            stack.cpod("approve", request, "--yes", env=os.environ | team.env(name))
        stack.cpod("erase", "--out", out, "--yes")

        assert shown(stack, "Contact", contact) == shown(stack, "Lead", lead) == GONE
        listed = json.loads((out / "erasure.json").read_text())["records"]
        assert [record["id"] for record in listed] == [contact[:15], lead[:15]]
        for record in listed:
            proof = out / f"{record['object'].lower()}s" / "proof.json"
            stack.cpod(
                "verify",
                proof,
                "--trust",
                tmp_path / "trust.json",
                "--record",
                f"{record['id']}:{record['salt']}",
            )


def test_a_person_in_a_sealed_policy_is_found_only_by_an_operator(tmp_path):
    with deployed(tmp_path, **QUICK) as stack:
        team, ann = Team(Home.open(stack.home), m=1, names=("ann",)), person("Ann")
        operator = os.environ | team.env("ann")
        (tmp_path / "sealed.yaml").write_text(CONTACTS + "access: {sealed: true, read: [{role: reader}]}\n")
        stack.cpod("policy", "apply", tmp_path / "sealed.yaml", env=operator, input="y\n")
        contact = stack.create("Contact", **ann)

        refused = stack.cpod("erase", "--person", ann["Email"], "--dry-run", check=False)
        found = stack.cpod("erase", "--person", ann["Email"], "--dry-run", "--json", env=operator)

        assert (refused.returncode, "CPOD_PASSPHRASE" in refused.stderr) == (1, True), refused.stderr
        assert json.loads(found.stdout)["records"] == [contact[:15]]


def test_serve_settles_pending_keys_by_itself_so_that_erasing_needs_no_login(tmp_path):
    with deployed(tmp_path, CONTACTS, **QUICK | {"upkeep_seconds": 0.2}) as stack:
        ann_id, deadline = lose_reply(stack, person("Ann")), time.monotonic() + 60
        while not bulk.catalog(stack, "SELECT 1 FROM bindings") and time.monotonic() < deadline:
            time.sleep(0.1)

        stack.cpod("erase", "Contact", ann_id, "--yes", "--no-org")

        assert shown(stack, "Contact", ann_id) == GONE


def test_a_restored_catalog_neither_forgets_a_key_nor_discards_that_of_a_job_it_does_not_know(tmp_path):
    with deployed(tmp_path, CONTACTS, **QUICK) as stack:
        stack.create("Contact", **person("Cy"))
        stack.cpod("backup", "--out", tmp_path / "early.cpod-backup")
        ann_id, bob = stack.create("Contact", **person("Ann")), person("Bob")
        stack.sandbox.pause_jobs()
        bulk.ingest(stack, as_csv(bob), "Contact")
        stack.stop()
        stack.cpod("restore", tmp_path / "early.cpod-backup", "--yes", "--force")
        stack.start()

        assert stack.cpod("erase", "Contact", ann_id, "--yes", check=False).returncode == 1
        stack.sandbox.run_jobs()
        stack.cpod("erase", "Contact", ann_id, "--yes")

        # Their other values were held tokens, which the restore has lost.
        assert shown(stack, "Contact", ann_id)["Description"] is None
        assert shown(stack, "Contact", newest(stack, "Contact"))["Description"] == bob["Description"]
