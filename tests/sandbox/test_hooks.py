"""Triggers, listeners and ordered failures."""

import queue
import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests

from tests.support.soap import record, texts

DATA = "/services/data/v59.0"


def keep_digits(new, _):
    new["Phone"] = re.sub(r"\D", "", new["Phone"] or "")


def test_a_trigger_edits_what_every_api_saves(api, sandbox):
    remove = sandbox.add_trigger("contact", keep_digits)
    values = {"LastName": "a", "Phone": "(1) 2"}
    api.create("Contact", **values)
    api.post("composite/sobjects", json={"records": [{"attributes": {"type": "Contact"}, **values}]})
    api.post("ui-api/records", json={"apiName": "Contact", "fields": values})
    api.soap(f"<create>{record('Contact', **values)}</create>")
    job = (
        "jobs/ingest/"
        + api.post("jobs/ingest", json={"object": "Contact", "operation": "insert"}).json()["id"]
    )
    api.put(f"{job}/batches", data="LastName,Phone\na,(1) 2\n")
    api.patch(job, json={"state": "UploadComplete"})
    remove()
    api.create("Contact", **values)
    assert api.select("SELECT Phone FROM Contact") == [("12",)] * 5 + [("(1) 2",)]


def test_a_trigger_sees_the_old_row_and_its_edits_go_into_history(api, sandbox):
    seen = []

    def capitalise(new, old):
        seen.append((new["Phone"], old and old["Phone"]))
        if old:
            new["LastName"] = new["LastName"].upper()

    sandbox.add_trigger("Contact", capitalise)
    ann = api.create("Contact", LastName="Ann", Phone="1")
    api.patch(f"sobjects/Contact/{ann}", json={"Phone": "2"})
    assert seen == [("1", None), ("2", "1")]
    assert api.read("Contact", ann, "Name") == ("ANN",)
    history = api.select("SELECT Field, OldValue, NewValue FROM ContactHistory WHERE Field != 'created'")
    assert history == [("LastName", "Ann", "ANN"), ("Phone", "1", "2")]


@pytest.mark.parametrize(
    ("trigger", "code"),
    [
        (lambda new, old: old["Phone"], "CANNOT_INSERT_UPDATE_ACTIVATE_ENTITY"),
        (lambda new, old: new.update(Phone="1" * 41), "STRING_TOO_LONG"),
        (lambda new, old: new.pop("LastName"), "REQUIRED_FIELD_MISSING"),
    ],
)
def test_a_trigger_can_make_a_save_fail(api, sandbox, trigger, code):
    sandbox.add_trigger("Contact", trigger)
    assert api.post("sobjects/Contact", json={"LastName": "a"}).json()[0]["errorCode"] == code
    assert sandbox.rows("Contact") == []


def test_on_save_hears_every_committed_version(api, sandbox):
    versions = []

    def keep(name, row):
        versions.append((name, row.pop("LastName"), row["IsDeleted"]))

    remove = sandbox.on_save(keep)
    ann = api.create("Contact", LastName="a")
    backup = sandbox.backup()
    for names in (["b", "c"], ["undone", None]):
        url = f"{DATA}/sobjects/Contact/{ann}"
        parts = [
            {"method": "PATCH", "url": url, "referenceId": f"r{n}", "body": {"LastName": name}}
            for n, name in enumerate(names)
        ]
        api.post("composite", json={"allOrNone": True, "compositeRequest": parts})
    sandbox.purge(ann)
    sandbox.restore(backup)
    remove()
    api.create("Contact", LastName="Unheard")
    expected = [("a", False), ("b", False), ("c", False), ("c", True), ("a", False)]
    assert versions == [("Contact", *version) for version in expected]
    assert api.read("Contact", ann, "LastName") == ("a",)


@pytest.mark.parametrize("after_saving", [False, True])
def test_fail_next_fails_only_the_next_matching_requests(api, sandbox, after_saving):
    sandbox.fail_next("post", r"sobjects/Contact$", 503, after_saving=after_saving, times=2)
    api.create("Account", Name="a")
    assert api.get("sobjects/Contact").status_code == 200
    replies = [api.post("sobjects/Contact", json={"LastName": "a"}) for _ in range(3)]
    assert [reply.status_code for reply in replies] == [503, 503, 201]
    assert replies[0].json()[0]["errorCode"] == "SERVER_UNAVAILABLE"
    assert len(sandbox.rows("Contact")) == (3 if after_saving else 1)


def test_a_failure_has_the_shape_of_its_api_and_can_be_cancelled(api, sandbox):
    cancel = sandbox.fail_next("POST", "", 403, times=9)
    replies = [
        api.soap("<getUserInfo/>"),
        api.post("/services/async/59.0/job", json={}),
        api.post("/services/oauth2/token"),
    ]
    assert [reply.status_code for reply in replies] == [403] * 3
    assert texts(replies[0], "faultcode") == ["sf:REQUEST_LIMIT_EXCEEDED"]
    assert replies[1].json()["exceptionCode"] == "ExceededQuota"
    assert replies[2].json().keys() == {"error", "error_description"}
    cancel()
    assert api.soap("<getUserInfo/>").status_code == 200
    with pytest.raises(ValueError, match="times"):
        sandbox.fail_next("GET", "", 503, times=0)


def test_on_request_runs_first_and_may_make_requests_of_its_own(api, sandbox):
    seen = []

    def look(received):
        if received.method == "POST":
            seen.append((received.body, api.select("SELECT Id FROM Account")))

    remove = sandbox.on_request(look)
    api.create("Account", Name="a")
    remove()
    api.create("Account", Name="b")
    assert seen == [(b'{"Name": "a"}', [])]


def test_many_requests_can_be_blocked_at_once(api, sandbox):
    count = 40  # More than any default pool of threads has.
    everyone = threading.Barrier(count, timeout=20)
    sandbox.on_request(lambda _: everyone.wait())
    with ThreadPoolExecutor(count) as pool:
        assert set(pool.map(lambda _: api.get("limits").status_code, range(count))) == {200}


def test_a_blocked_write_is_saved_after_its_client_has_given_up(api, sandbox):
    go_on, saved = threading.Event(), threading.Event()
    sandbox.on_request(lambda _: go_on.wait(20))
    sandbox.on_save(lambda *_: saved.set())
    with pytest.raises(requests.ReadTimeout):
        url = f"{api.url}{DATA}/sobjects/Account"
        requests.Session.request(api, "POST", url, json={"Name": "a"}, timeout=(20, 1))
    assert not saved.is_set()
    go_on.set()
    assert saved.wait(20)


def test_a_request_whose_hook_raises_gets_a_500(api, sandbox, monkeypatch):
    reported = queue.Queue()
    monkeypatch.setattr(threading, "excepthook", reported.put)
    remove = sandbox.on_request(lambda _: 1 / 0)
    assert api.post("sobjects/Account", json={"Name": "a"}).status_code == 500
    assert reported.get(timeout=20).exc_type is ZeroDivisionError  # Its thread ends after the reply.
    remove()
    assert api.select("SELECT Id FROM Account") == []
