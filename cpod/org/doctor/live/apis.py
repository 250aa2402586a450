"""Creates, queries and deletes single records by REST and by Bulk API 2.0, behind one interface."""

import csv
import io
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Protocol

from cpod.errors import CpodError
from cpod.ids import short_id
from cpod.org import bulk
from cpod.org.bulk import OWN_WRITE_HEADERS
from cpod.org.doctor.live.ledger import Ledger, MadeJob, MadeRecord
from cpod.org.session import Org, OrgError

JOB_SECONDS = 600.0
_LONGEST_POLL_SECONDS = 5
# A failed row's error is its code, a message that may quote values, and the fields at fault.
_ROW_CODE = re.compile(r"[A-Z_]{1,80}(?=:)")
_ROW_FIELDS = re.compile(r":([\w, ]{1,2000}) --$")


class RecordApi(Protocol):
    """One of Salesforce's APIs. A rejection or a refusal raises `OrgError`. Names must be checked ones."""

    name: str

    def create(self, record: MadeRecord, values: Mapping[str, Any]) -> str:
        """Returns the new record's id."""

    def query(self, soql: str) -> list[dict[str, Any]]: ...

    def delete(self, record: MadeRecord) -> None: ...


class RestApi:
    name = "REST"

    def __init__(self, org: Org) -> None:
        self._org = org

    def create(self, record: MadeRecord, values: Mapping[str, Any]) -> str:
        reply = self._org.send("POST", f"sobjects/{record.object}", json=values, headers=OWN_WRITE_HEADERS)
        return _checked_id(reply.json().get("id"))

    def update(self, record: MadeRecord, values: Mapping[str, Any]) -> None:
        self._org.send(
            "PATCH", f"sobjects/{record.object}/{record.id}", json=values, headers=OWN_WRITE_HEADERS
        )

    def query(self, soql: str) -> list[dict[str, Any]]:
        return list(self._org.query(soql))

    def delete(self, record: MadeRecord) -> None:
        self._org.send("DELETE", f"sobjects/{record.object}/{record.id}")


class BulkApi:
    """Each call is a job of its own, which is in the ledger from before it has data until it is deleted."""

    name = "Bulk"

    def __init__(self, org: Org, ledger: Ledger) -> None:
        self._org = org
        self._ledger = ledger

    def create(self, record: MadeRecord, values: Mapping[str, Any]) -> str:
        with self._job({"object": record.object, "operation": "insert"}) as job:
            record.job_id = job.id
            self._ledger.save()
            record.id = self._ingest(job, values)
            self._ledger.save()  # The job's results are about to go.
            return record.id

    def query(self, soql: str) -> list[dict[str, Any]]:
        with self._job({"operation": "query", "query": soql}) as job:
            if self._wait(job) != "JobComplete":
                raise _error("JOB_FAILED")
            return read_csv(self._org, f"{job_path(job)}/results")

    def delete(self, record: MadeRecord) -> None:
        with self._job({"object": record.object, "operation": "delete"}) as job:
            self._ingest(job, {"Id": record.id})

    @contextmanager
    def _job(self, request: Mapping[str, str]) -> Iterator[MadeJob]:
        """Yields a new job. One that fails stays in the ledger, for the clean-up to end and delete."""
        is_query = "query" in request
        path = "jobs/query" if is_query else "jobs/ingest"
        try:
            reply = self._org.send("POST", path, json=request, headers=OWN_WRITE_HEADERS)
        except OrgError as error:
            if error.status >= 500:  # Nothing tells such a job from another of this user's.
                error.args = (f"{error} A Bulk job with no records may be left. Abort it in Setup.",)
            raise
        job = MadeJob(id=_checked_id(reply.json().get("id")), is_query=is_query)
        self._ledger.jobs.append(job)
        self._ledger.save()
        yield job
        try:
            self._org.send("DELETE", job_path(job))
        except CpodError:
            return
        self._ledger.jobs.remove(job)
        self._ledger.save()

    def _ingest(self, job: MadeJob, values: Mapping[str, Any]) -> str:
        """Runs a job of one row, and returns the record's id."""
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([values.keys(), map(_cell, values.values())])
        headers = {"Content-Type": "text/csv", **OWN_WRITE_HEADERS}
        self._org.send("PUT", f"{job_path(job)}/batches", data=text.getvalue().encode(), headers=headers)
        bulk.start_job(self._org, job.id)
        self._wait(job)
        for row in read_csv(self._org, f"{job_path(job)}/successfulResults"):
            return _checked_id(row["sf__Id"])
        for row in read_csv(self._org, f"{job_path(job)}/failedResults"):
            code, fields = _ROW_CODE.match(row["sf__Error"]), _ROW_FIELDS.search(row["sf__Error"])
            raise _error(code[0] if code else "REJECTED", re.findall(r"\w+", fields[1]) if fields else [])
        raise _error("JOB_FAILED")

    def _wait(self, job: MadeJob) -> str:
        deadline, pause = time.monotonic() + JOB_SECONDS, 0.25
        while (state := str(self._org.get(job_path(job)).get("state"))) not in bulk.FINAL_STATES:
            if time.monotonic() > deadline:
                raise CpodError(f"Salesforce did not finish a Bulk job within {JOB_SECONDS:g} seconds.")
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_POLL_SECONDS)
        return state


def job_path(job: MadeJob) -> str:
    return f"jobs/{'query' if job.is_query else 'ingest'}/{job.id}"


def read_csv(org: Org, path: str) -> list[dict[str, Any]]:
    text = org.send("GET", path).content.decode("utf-8-sig", "replace")
    return list(csv.DictReader(io.StringIO(text, newline="")))


def _cell(value: Any) -> str:
    return bulk.NULL if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def _error(code: str, fields: list[str] | None = None) -> OrgError:
    """The error that REST would give."""
    return OrgError(400, [{"errorCode": code, "message": "The row was not saved.", "fields": fields}])


def _checked_id(text: object) -> str:
    if not isinstance(text, str) or short_id(text) is None:
        raise CpodError("Salesforce's reply held something else where an id belongs.")
    return text
