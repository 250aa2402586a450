"""Bulk jobs that run later, and the list of jobs."""

import pytest

ASYNC = "/services/async/59.0/job"
INSERT = {"object": "Account", "operation": "insert"}


@pytest.fixture
def api(api, sandbox):
    api.headers["X-SFDC-Session"] = sandbox.token
    return api


def closed_job(api, name):
    job = "jobs/ingest/" + api.post("jobs/ingest", json=INSERT).json()["id"]
    api.put(f"{job}/batches", data=f"Name\n{name}\n")
    assert api.patch(job, json={"state": "UploadComplete"}).json()["state"] == "UploadComplete"
    return job


def job_with_batch(api, name):
    job = f"{ASYNC}/" + api.post(ASYNC, json=INSERT | {"contentType": "JSON"}).json()["id"]
    return job, f"{job}/batch/" + api.post(f"{job}/batch", json=[{"Name": name}]).json()["id"]


def states(api, *paths):
    return [api.get(path).json()["state"] for path in paths]


def batch_counts(api, job):
    info = api.get(job).json()
    return [info[f"numberBatches{name}"] for name in ("Queued", "InProgress", "Completed", "Total")]


def test_paused_work_runs_later_and_in_order(api, sandbox):
    sandbox.pause_jobs()
    first = closed_job(api, "a")
    classic, batch = job_with_batch(api, "b")
    api.post(classic, json={"state": "Closed"})
    parts = {"job": (None, '{"object": "Account", "operation": "insert"}'), "content": (None, "Name\nc\n")}
    multipart = "jobs/ingest/" + api.post("jobs/ingest", files=parts).json()["id"]
    assert states(api, first, batch, multipart) == ["UploadComplete", "Queued", "UploadComplete"]
    assert batch_counts(api, classic) == [1, 0, 0, 1]
    assert api.get(f"{batch}/result").status_code == 400
    assert api.select("SELECT Name FROM Account") == []

    sandbox.run_jobs()
    assert states(api, first, batch, multipart) == ["JobComplete", "Completed", "JobComplete"]
    assert batch_counts(api, classic) == [0, 0, 1, 1]
    assert states(api, closed_job(api, "d")) == ["JobComplete"]
    assert api.select("SELECT Name FROM Account") == [("a",), ("b",), ("c",), ("d",)]


def test_aborting_or_deleting_a_job_drops_its_queued_work(api, sandbox):
    sandbox.pause_jobs()
    aborted, deleted, _ = (closed_job(api, name) for name in ("aborted", "deleted", "kept"))
    classic, batch = job_with_batch(api, "classic")
    api.patch(aborted, json={"state": "Aborted"})
    api.delete(deleted)
    api.post(classic, json={"state": "Aborted"})
    sandbox.run_jobs()
    assert api.select("SELECT Name FROM Account") == [("kept",)]
    assert states(api, aborted, classic, batch) == ["Aborted", "Aborted", "NotProcessed"]
    assert batch_counts(api, classic) == [0, 0, 0, 1]
    assert "aborted" in api.get(f"{aborted}/unprocessedrecords").text


def test_the_list_has_the_jobs_of_both_versions_in_pages(api, monkeypatch):
    monkeypatch.setattr("cpod.sandbox.bulk.v2.MAX_LISTED_JOBS", 2)
    first, (classic, _), last = closed_job(api, "a"), job_with_batch(api, "b"), closed_job(api, "c")
    page = api.get("jobs/ingest").json()
    api.delete(first)
    rest = api.get(page["nextRecordsUrl"]).json()
    assert (page["done"], rest["done"], rest["nextRecordsUrl"]) == (False, True, None)
    assert [(j["id"], j["object"], j["state"], j["jobType"]) for j in page["records"] + rest["records"]] == [
        (first[-18:], "Account", "JobComplete", "V2Ingest"),
        (classic[-18:], "Account", "Open", "Classic"),
        (last[-18:], "Account", "JobComplete", "V2Ingest"),
    ]
    assert [job["id"] for job in api.get("jobs/ingest?jobType=Classic").json()["records"]] == [classic[-18:]]


def test_a_deleted_job_is_unknown_to_both_versions(api):
    job = closed_job(api, "a")
    api.delete(job)
    reply = api.get(job)
    assert (reply.status_code, reply.json()[0]["errorCode"]) == (404, "NOT_FOUND")
    reply = api.get(f"{ASYNC}/{job[-18:]}")
    assert reply.status_code == 400
    assert "<exceptionCode>InvalidJob</exceptionCode>" in reply.text
