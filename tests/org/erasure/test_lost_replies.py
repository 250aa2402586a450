"""Writes whose outcome cpod never saw."""

import json
import threading
import time
from contextlib import suppress

import pytest
import requests

from tests.support import bulk
from tests.support.people import GONE, as_csv, newest, person, revealed, shown


def answered_503(stack, values):
    stack.sandbox.fail_next("POST", "/sobjects/Contact$", 503, after_saving=True)
    assert stack.call("POST", "sobjects/Contact", json=values).status_code == 503


def proxy_killed(stack, values):
    def kill(request):
        if request.method == "POST":
            stack.proxy.process.kill()

    remove, before = stack.sandbox.on_request(kill), len(stack.sandbox.rows("Contact"))
    with suppress(requests.ConnectionError):
        stack.call("POST", "sobjects/Contact", json=values)
    remove()
    stack.restart(kill=True)
    assert len(stack.sandbox.rows("Contact")) == before + 1


def upsert_answered_503(stack, values):
    stack.sandbox.fail_next("PATCH", "/sobjects/Contact/Email/", 503, after_saving=True)
    rest = {name: value for name, value in values.items() if name != "Email"}
    assert stack.call("PATCH", f"sobjects/Contact/Email/{values['Email']}", json=rest).status_code == 503


def job_never_polled(stack, values):
    bulk.ingest(stack, as_csv(values), "Contact")


def batch_answered_503(stack, values):
    job = bulk.open_v1_job(stack, "CSV", "Contact")
    stack.sandbox.fail_next("POST", "/batch$", 503, after_saving=True)
    assert bulk.v1(stack, "POST", f"{job}/batch", as_csv(values), "CSV").status_code == 503


def results_refused_and_job_deleted(stack, values):
    job = bulk.ingest(stack, as_csv(values), "Contact")
    cancel = stack.sandbox.fail_next("GET", "successfulResults", 404, times=9)
    assert stack.call("GET", job).status_code == 200
    assert stack.call("DELETE", job).status_code == 204
    cancel()


LOSSES = [
    answered_503,
    proxy_killed,
    upsert_answered_503,
    job_never_polled,
    batch_answered_503,
    results_refused_and_job_deleted,
]


@pytest.mark.parametrize("create", LOSSES)
def test_erasing_finds_the_key_of_a_create_that_cpod_never_saw_end(stack, erase, create):
    bob = person("Bob")
    bob_id = stack.create("Contact", **bob)
    create(stack, person("Ann"))
    ann_id = newest(stack, "Contact")
    assert stack.call("PATCH", f"sobjects/Contact/{ann_id}", json={"Phone": "+1 555 0100"}).ok

    assert erase("Contact", ann_id)["org_checked"]

    assert shown(stack, "Contact", ann_id) == GONE
    assert shown(stack, "Contact", bob_id) == bob


def test_a_filter_erases_a_record_whose_key_was_pending(stack, erase):
    ann = person("Ann")
    answered_503(stack, ann)

    erased = erase("Contact", "--where", f"Email = '{ann['Email']}'")

    assert erased["records"] == [newest(stack, "Contact")[:15]]
    assert shown(stack, "Contact", newest(stack, "Contact")) == GONE


def test_without_a_login_an_unsettled_write_fails_the_command_and_the_proof_until_it_is_settled(
    stack, erase, tmp_path
):
    answered_503(stack, person("Ann"))
    ann_id = newest(stack, "Contact")
    stack.call("PATCH", f"sobjects/Contact/{ann_id}", json={"Phone": "+1 555 0100"})
    stack.cpod("trust", "--out", tmp_path / "trust.json")

    def verify(result):
        proof, salt = tmp_path / "people" / "proof.json", result["salts"][ann_id[:15]]
        arguments = ("--trust", tmp_path / "trust.json", "--record", f"{ann_id}:{salt}")
        return stack.cpod("verify", proof, *arguments, check=False).returncode

    def count_unsettled():
        proof = tmp_path / "people" / "proof.json"
        verdict = stack.cpod("verify", proof, "--trust", tmp_path / "trust.json", "--json")
        return json.loads(verdict.stdout)["requests"]["unsettled"]

    first = erase("Contact", ann_id, "--out", tmp_path, "--no-wait", code=1, login=False)
    assert (first["org_checked"], first["unsettled_keys"], verify(first)) == (False, 1, 1)

    with_hers = count_unsettled()

    second = erase("--out", tmp_path)
    assert shown(stack, "Contact", ann_id) == GONE
    assert (verify(first), verify(second)) == (1, 0)
    assert count_unsettled() == with_hers - 1


def test_without_a_login_a_record_with_settled_writes_is_erased_and_the_output_says_what_was_not_checked(
    stack, monkeypatch
):
    monkeypatch.delenv("CPOD_SF_ACCESS_TOKEN")
    ann_id = stack.create("Contact", **person("Ann"))
    assert stack.call("POST", "sobjects/Contact", json={"Email": "no.name@example.com"}).status_code == 400

    assert "The org was not checked." in stack.cpod("erase", "Contact", ann_id, "--yes").stdout
    assert shown(stack, "Contact", ann_id) == GONE


def test_the_key_of_a_write_that_was_never_saved_is_discarded(stack, erase):
    ann = person("Ann")
    stack.sandbox.fail_next("POST", "/sobjects/Contact$", 503)
    assert stack.call("POST", "sobjects/Contact", json=ann).status_code == 503
    first_attempt = json.loads(stack.sandbox.requests[-1].body)["Description"]
    ann_id = stack.create("Contact", **ann)
    assert revealed(stack, first_attempt) == ann["Description"]

    erase("Contact", ann_id)

    assert revealed(stack, first_attempt) is None


def test_an_upsert_that_is_restarted_leaves_nothing_under_a_live_key(stack, erase):
    ann, other = person("Ann"), stack.create("Contact", **person("Cy"))
    before = {row[0] for row in bulk.catalog(stack, "SELECT key_ref FROM held")}

    def erase_the_other(request):
        if "ExternalId__c+IN" in request.target:
            remove()
            erase("Contact", other, login=False)

    remove = stack.sandbox.on_request(erase_the_other)
    ann_id = stack.call("PATCH", "sobjects/Contact/ExternalId__c/restarted", json=ann).json()["id"]
    erase("Contact", ann_id, login=False)

    hers = {row[0] for row in bulk.catalog(stack, "SELECT key_ref FROM held")} - before
    assert len(hers) == 2
    assert hers <= {row[0] for row in bulk.catalog(stack, "SELECT key_ref FROM erased_keys")}


def test_erasing_waits_for_a_write_that_is_under_way_and_does_not_discard_its_key(stack, erase):
    bob, ann_id = person("Bob"), stack.create("Contact", **person("Ann"))
    arrived = threading.Event()

    def hold(request):
        if request.method == "POST":
            arrived.set()
            time.sleep(0.6)

    remove = stack.sandbox.on_request(hold)
    writer = threading.Thread(target=answered_503, args=(stack, bob))
    writer.start()
    assert arrived.wait(30)
    erase("Contact", ann_id)
    writer.join()
    remove()

    assert shown(stack, "Contact", newest(stack, "Contact")) == bob


def test_the_keys_of_a_job_that_has_not_run_stay_alive_and_fail_the_erasure(stack, erase):
    bob, ann_id = person("Bob"), stack.create("Contact", **person("Ann"))
    stack.sandbox.pause_jobs()
    job = bulk.ingest(stack, as_csv(bob), "Contact")
    time.sleep(1.2)

    assert erase("Contact", ann_id, code=1)["unsettled_jobs"] == [job.rpartition("/")[2][:15]]
    assert shown(stack, "Contact", ann_id) == GONE

    stack.sandbox.run_jobs()
    erase("Contact", ann_id)
    assert shown(stack, "Contact", newest(stack, "Contact")) == bob


def test_a_login_that_cannot_see_every_record_discards_no_key(stack, erase):
    bob, ann_id = person("Bob"), stack.create("Contact", **person("Ann"))
    answered_503(stack, bob)
    bob_id = newest(stack, "Contact")
    stack.sandbox.hide(bob_id)
    time.sleep(1.2)

    result = erase("Contact", ann_id, code=1)

    assert not result["org_checked"]
    assert "View All Data" in result["gaps"][0]
    stack.sandbox.hide()
    assert shown(stack, "Contact", bob_id) == bob


def test_upkeep_settles_what_status_counts_and_leaves_a_jobs_failed_rows_readable(stack):
    def pending():
        return json.loads(stack.cpod("status", "--json").stdout)["policies"][0]["pending_keys"]

    failing = person("Cy") | {"LastName": ""}
    answered_503(stack, person("Ann"))
    job = bulk.ingest(stack, as_csv(person("Bob"), failing), "Contact")
    assert pending() == 3

    assert "2 bound, 1 discarded" in stack.cpod("upkeep").stdout

    assert pending() == 0
    assert [row["Email"] for row in bulk.rows_of(stack.call("GET", f"{job}/failedResults"))] == [
        failing["Email"]
    ]


def test_an_upsert_whose_reply_has_no_id_is_settled_without_a_login(stack, erase):
    ann_id = stack.create("Contact", ExternalId__c="old-api", **person("Ann"))
    path = "/services/data/v45.0/sobjects/Contact/ExternalId__c/old-api"
    assert stack.call("PATCH", path, json={"Phone": "+1 555 0100"}).status_code == 204

    erase("Contact", ann_id, login=False)

    assert shown(stack, "Contact", ann_id) == GONE
