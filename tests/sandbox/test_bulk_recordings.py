"""The sandbox's Bulk replies have the shapes that real orgs gave."""

import json
import re

import pytest

from tests.support.bulk import id_in, open_v1_job, upload, v1
from tests.support.recordings import RECORDINGS, needs_recordings
from tests.support.stack import BILLING, CONTACTS, deployed

pytestmark = needs_recordings


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("bulk"), BILLING, CONTACTS) as running:
        yield running


def assert_like(reply, name):
    recorded = json.loads(next(RECORDINGS.rglob(f"bulk-{name}.json")).read_text())["response"]
    content_type, body = recorded["headers"].get("Content-Type"), recorded.get("body", "")
    assert reply.status_code == recorded["status"]
    if body:
        assert reply.headers["Content-Type"] == content_type
    if body.startswith("{"):
        kinds = [
            {key: type(value) for key, value in each.items()} for each in (reply.json(), json.loads(body))
        ]
        assert kinds[0] == kinds[1]
        assert reply.json()["state"] == json.loads(body)["state"]
    else:
        assert reply.text.partition("\n")[0] == body.partition("\n")[0]


def test_version_2(stack):
    made = stack.call("POST", "jobs/ingest", json={"object": "Account", "operation": "insert"})
    assert_like(made, "ingest-create")
    job = f"jobs/ingest/{made.json()['id']}"
    assert_like(upload(stack, job, "Name,Employees\nFoo,12\nBar,1138\n"), "ingest-upload")
    assert_like(stack.call("PATCH", job, json={"state": "UploadComplete"}), "ingest-close")
    assert_like(stack.call("GET", job), "ingest-get-info")
    assert_like(stack.call("GET", f"{job}/successfulResults"), "ingest-get-successful-results")
    assert_like(stack.call("GET", f"{job}/failedResults"), "ingest-get-failed-results")
    assert_like(stack.call("GET", f"{job}/unprocessedrecords"), "ingest-get-unprocessed-records")
    assert_like(stack.call("DELETE", job), "ingest-delete")
    assert_like(stack.call("PATCH", job, json={"state": "Aborted"}), "ingest-abort-nonexistent")

    made = stack.call("POST", "jobs/query", json={"operation": "query", "query": "SELECT Name FROM Account"})
    assert_like(made, "query-create")
    assert_like(stack.call("GET", f"jobs/query/{made.json()['id']}"), "query-get-info")


def test_version_1(stack):
    job = open_v1_job(stack, "CSV", "Account")
    queued = v1(stack, "POST", f"{job}/batch", '"Name"\r\n"Sitwell"\r\n', "CSV")
    replies = {"batchInfo": queued, "batchInfoList": v1(stack, "GET", f"{job}/batch")}
    for name, reply in (replies | {"jobInfo_insert": v1(stack, "GET", job)}).items():
        recorded = next(RECORDINGS.rglob(f"{name}_xml.tpl")).read_text()
        assert re.findall(r"<(\w+)", reply.text) == re.findall(r"<(\w+)", recorded)
    result = v1(stack, "GET", f"{job}/batch/{id_in(queued)}/result").text
    assert re.fullmatch(r'"Id","Success","Created","Error"\n"001\w{15}","true","true",""\n', result)
