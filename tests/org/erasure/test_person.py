"""Erasing a whole person, and values that no key covers."""

import json

import pytest

from cpod.proof.erasure_requests import summarize_requests
from cpod.proof.formats import Proof
from tests.support import bulk
from tests.support.paths import ROOT
from tests.support.people import GONE, as_csv, newest, person, revealed, shown
from tests.support.stack import deployed


def test_a_person_is_found_in_every_object_and_gets_a_proof_of_each_record(stack, erase, tmp_path):
    ann, bob = person("Ann"), person("Bob")
    lead = stack.create("Lead", Company="Acme", **ann)
    converted, _ = stack.sandbox.convert_lead(lead)
    stack.call("PATCH", f"sobjects/Contact/{converted}", json={"Email": "married.name@example.com"})
    contact = stack.create("Contact", **ann | {"Email": ann["Email"].upper()})
    purged = stack.create("Lead", Company="Acme", **ann)
    in_a_backup = stack.stored("Lead", purged)["Description"]
    stack.sandbox.purge(purged)
    bob_id = stack.create("Contact", **bob)
    cases = [
        stack.create("Case", Subject="Hers", **link)
        for link in ({"ContactId": converted}, {"SuppliedEmail": ann["Email"]})
    ]
    his_case = stack.create("Case", Subject="His", ContactId=bob_id)

    result = erase("--person", ann["Email"], "--reference", "DSR-17", "--out", tmp_path / "out")

    assert sorted(result["records"]) == sorted(
        each[:15] for each in (lead, converted, contact, purged, *cases)
    )
    assert (
        shown(stack, "Lead", lead)
        == shown(stack, "Contact", converted)
        == shown(stack, "Contact", contact)
        == GONE
    )
    assert [stack.read("Case", each)["Subject"] for each in (*cases, his_case)] == [None, None, "His"]
    assert (revealed(stack, in_a_backup), shown(stack, "Contact", bob_id)) == (None, bob)
    assert not stack.places_holding(ann["Email"])
    stack.cpod("trust", "--out", tmp_path / "trust.json")
    listed = json.loads((tmp_path / "out" / "erasure.json").read_text())["records"]
    assert len(listed) == 6
    for record in listed:
        question = ("--trust", tmp_path / "trust.json", "--record", f"{record['id']}:{record['salt']}")
        assert "DSR-17" in stack.cpod("verify", tmp_path / "out" / "people" / "proof.json", *question).stdout

    other = stack.cpod("erase", "--person", bob["Email"], "--out", tmp_path / "out", "--yes", check=False)
    assert other.returncode == 1
    assert "another folder" in other.stderr
    assert shown(stack, "Contact", bob_id) == bob


@pytest.mark.parametrize("object_name", ["Lead", "Contact", "Case"])
def test_a_record_that_a_waiting_job_adds_is_erased_by_the_same_command_later(
    stack, erase, tmp_path, object_name
):
    ann = person("Ann")
    contact = stack.create("Contact", **ann)
    row = {
        "Lead": ann | {"Company": "Acme"},
        "Contact": ann,
        "Case": {"ContactId": contact, "Description": "Hers"},
    }
    stack.sandbox.pause_jobs()
    bulk.ingest(stack, as_csv(row[object_name]), object_name)

    assert "unfinished Bulk jobs" in erase("--person", ann["Email"], code=1)["refusal"]
    assert shown(stack, "Contact", contact) == ann
    erase("--person", ann["Email"], "--out", tmp_path, code=1)
    assert shown(stack, "Contact", contact) == GONE

    stack.sandbox.run_jobs()
    assert "--person" in stack.cpod("erase", "--out", tmp_path, "--yes", check=False).stderr
    erase("--person", ann["Email"], "--out", tmp_path)
    assert stack.read(object_name, newest(stack, object_name))["Description"] is None
    assert len(json.loads((tmp_path / "erasure.json").read_text())["records"]) == 2


def test_a_record_that_once_had_the_address_is_named_and_left_if_it_lives_on(stack, erase):
    ann, bob = person("Ann"), person("Bob")
    lead = stack.create("Lead", Company="Acme", **bob | {"Email": ann["Email"]})
    stack.call("PATCH", f"sobjects/Lead/{lead}", json={"Email": bob["Email"]})
    bob_id, _ = stack.sandbox.convert_lead(lead)
    stack.cpod("scan", "--changed", check=False)
    stack.sandbox.purge(lead)
    ann_id = stack.create("Contact", **ann)

    result = erase("--person", ann["Email"])

    assert (result["reasons"], result["doubtful"]) == ({ann_id[:15]: "value"}, [lead[:15]])
    assert shown(stack, "Contact", bob_id) == bob


def test_the_records_are_shown_before_the_question(stack):
    ann = person("Ann")
    ann_id = stack.create("Contact", **ann)

    declined = stack.cpod("erase", "--person", ann["Email"], input="no\n", check=False)

    assert (declined.returncode, ann_id[:15] in declined.stderr) == (1, True)
    assert shown(stack, "Contact", ann_id) == ann
    stack.cpod("erase", "--person", ann["Email"], input="erase\n")
    assert shown(stack, "Contact", ann_id) == GONE


@pytest.mark.parametrize(
    ("arguments", "code", "said"),
    [
        (["--person", "nobody@example.com"], 1, "NOT FOUND"),
        (["--person", " "], 1, "one line"),
        (["--person", "ann@example.com", "--reference", "For ANN@example.com"], 1, "must not name"),
        (["--person", "ann@example.com", "--no-org"], 2, "--no-org"),
        (["Contact", "--person", "ann@example.com"], 2, "exactly one"),
        (["--out", "nowhere"], 1, "erasure.json"),
        ([], 2, "name an object"),
    ],
)
def test_a_request_that_names_nobody_clearly_is_refused(stack, arguments, code, said):
    done = stack.cpod("erase", *arguments, "--yes", check=False)

    assert (done.returncode, said in done.stdout + done.stderr) == (code, True), done.stdout + done.stderr


def test_a_lead_from_a_web_form_is_found_and_reported_as_in_the_clear(stack, erase, tmp_path):
    ann = person("Ann")
    contact = stack.create("Contact", **ann)
    lead = stack.create("Lead", direct=True, Company="Acme", LastName="Annson", Email=ann["Email"])

    findings = erase("--person", ann["Email"], "--out", tmp_path / "out", code=1)["findings"]

    assert findings[lead[:15]]["clear_fields"] == ["Lead.Email", "Lead.LastName"]
    assert shown(stack, "Contact", contact) == GONE
    (file,) = (tmp_path / "out").glob("*/request/proof.json")
    stated = summarize_requests(Proof.from_json(file.read_bytes()))
    assert (stated.records, stated.pending, stated.clear_fields) == (
        2,
        0,
        {"Lead.Email": 1, "Lead.LastName": 1},
    )

    stack.sandbox.purge(lead)
    erase("--out", tmp_path / "out")
    stated = summarize_requests(Proof.from_json(file.read_bytes()))
    assert (stated.records, stated.pending, stated.clear) == (2, 0, 0)


def test_history_in_the_clear_is_reported_until_it_is_gone_even_to_a_run_without_a_login(stack, erase):
    ann_id = stack.create("Contact", direct=True, LastName="Annson")
    stack.call("PATCH", f"sobjects/Contact/{ann_id}", json={"LastName": "Annson"})

    for login in (True, False):
        assert erase("Contact", ann_id, code=1, login=login)["findings"][ann_id[:15]]["clear_history"] == [
            "Contact.LastName"
        ]

    stack.sandbox.purge(ann_id)
    erase("Contact", ann_id)


def test_a_released_field_is_reported_with_and_without_a_login(stack, erase):
    lead = stack.create("Lead", Company="Acme", MobilePhone="+1 555 0199", **person("Ann"))
    stack.cpod("release", "people", "--field", "Lead.MobilePhone", "--yes")

    for login in (False, True):
        (clear,) = erase("Lead", lead, code=1, login=login)["findings"][lead[:15]]["clear_fields"]
        assert clear.lower() == "lead.mobilephone"


def test_a_person_under_a_missing_key_page_is_not_said_to_be_absent(tmp_path):
    with deployed(tmp_path, (ROOT / "policies" / "people.yaml").read_text(), upkeep_seconds=0) as stack:
        old = stack.cpod("backup", "--json").stdout
        ann = person("Ann")
        stack.create("Contact", **ann)
        stack.cpod("rotate", "people")
        stack.stop()
        stack.cpod("restore", json.loads(old)["file"], "--yes", "--force")
        done = stack.cpod("erase", "--person", ann["Email"], "--yes", "--no-wait", check=False)
    assert (done.returncode, "--merge" in done.stdout, "NOT FOUND" in done.stdout) == (1, True, False)
