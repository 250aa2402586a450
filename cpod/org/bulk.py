"""Bulk API 2.0 update jobs."""

import csv
import io
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from cpod.crypto.tokens import MAX_TOKEN_BYTES
from cpod.errors import CpodError
from cpod.ids import short_id
from cpod.org.session import Org, OrgError

NULL = "#N/A"  # In a cell, this clears the field. No quoting makes it text.
_ENDED = ("JobComplete", "Failed", "Aborted")
_LONGEST_POLL_SECONDS = 15
_PATIENCE_SECONDS = 2 * 3600

ValuesByRecord = Mapping[str, Mapping[str, str]]  # By record id, then by lower-case field name.


@dataclass(slots=True)
class JobResults:
    saved: dict[str, dict[str, str]] = field(default_factory=dict, repr=False)  # As Salesforce got them.
    failed: dict[str, str] = field(default_factory=dict)  # Codes only, since messages quote values.


def create_job(org: Org, object_name: str) -> str:
    job = {"object": object_name, "operation": "update", "contentType": "CSV", "lineEnding": "LF"}
    job_id = str(org.send("POST", "jobs/ingest", json=job).json().get("id"))
    if short_id(job_id) is None:
        raise CpodError("Salesforce's reply held something else where a job's id belongs.")
    return job_id


def upload(org: Org, job_id: str, cells: ValuesByRecord) -> None:
    """Nothing is written before `start`. A cell that a record lacks leaves its field alone."""
    names = sorted({name for row in cells.values() for name in row})
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerow(["Id", *names])
    writer.writerows([record_id, *(row.get(name, "") for name in names)] for record_id, row in cells.items())
    headers = {"Content-Type": "text/csv"}
    org.send("PUT", f"jobs/ingest/{job_id}/batches", data=text.getvalue().encode(), headers=headers)


def start(org: Org, job_id: str) -> None:
    org.send("PATCH", f"jobs/ingest/{job_id}", json={"state": "UploadComplete"})


def wait_for_job(org: Org, job_id: str, meanwhile: Callable[[], None]) -> str:
    """Returns the state in which the job ended. One that was never started is aborted."""
    deadline, pause = time.monotonic() + _PATIENCE_SECONDS, 0.25
    while (state := str(org.get(f"jobs/ingest/{job_id}").get("state"))) not in _ENDED:
        if time.monotonic() > deadline:
            raise CpodError(f"Salesforce has not finished Bulk job {job_id}. Run this again to wait on.")
        if state == "Open":
            org.send("PATCH", f"jobs/ingest/{job_id}", json={"state": "Aborted"})
            return "Aborted"
        meanwhile()
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_POLL_SECONDS)
    return state


def results(org: Org, job_id: str) -> JobResults:
    found = JobResults()
    for row in _rows(org, f"jobs/ingest/{job_id}/successfulResults"):
        found.saved[row["id"]] = row
    for row in _rows(org, f"jobs/ingest/{job_id}/failedResults"):
        code = re.match(r"[A-Z_]{1,80}(?=:)", row["sf__error"])
        found.failed[row["id"]] = code[0] if code else "REJECTED"
    return found


def delete_job(org: Org, job_id: str) -> None:
    """Salesforce would keep the job's files for a week. Failing to remove them stops nothing."""
    with suppress(OrgError):
        org.send("DELETE", f"jobs/ingest/{job_id}")


def _rows(org: Org, path: str) -> Iterator[dict[str, str]]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_TOKEN_BYTES))
    rows = csv.reader(io.StringIO(org.send("GET", path).content.decode("utf-8-sig", "replace"), newline=""))
    header = [name.lower() for name in next(rows, [])]
    for row in filter(None, rows):
        if len(row) != len(header) or "id" not in header:
            raise CpodError("The results of a Bulk job were unreadable. Run this again.")
        yield dict(zip(header, row, strict=True))
