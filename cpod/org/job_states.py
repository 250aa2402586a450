"""Asks Salesforce whether Bulk uploads can still write records."""

import re
from collections.abc import Collection
from datetime import UTC, datetime
from typing import Any

from cpod.catalog import bulk
from cpod.errors import CpodError, Refusal
from cpod.org.records import has_permission
from cpod.org.session import Org, OrgError
from cpod.salesforce.bulk import jobs

_MAX_LISTING_PAGES = 200  # Salesforce keeps at most 100,000 jobs, and lists 1,000 a page.


class JobStates:
    """The states of Bulk jobs, each as it was when first asked for.

    A job that Salesforce does not show counts as deleted only if the login may see other users' jobs.
    """

    def __init__(self, org: Org, stopped_before: datetime) -> None:
        self._org = org
        # A job that was stopped later may still be finishing some rows.
        self._stopped_before = stopped_before
        self._sees_all_jobs: bool | None = None
        self._batches: dict[str, dict[str, bool] | None] = {}

    def find_finished(self, uploads: Collection[tuple[str, str]]) -> set[tuple[str, str]]:
        """Returns those of the uploads, each a job id and a batch id, that have no work left."""
        return {upload for upload in sorted(uploads) if self._is_finished(*upload)}

    def are_all_finished(self, object_name: str) -> bool:
        """Whether no job of Bulk API 2.0 has work left on the object, whoever made it."""
        if not self._may_see_all_jobs():
            return False
        path = "jobs/ingest?jobType=V2Ingest"
        for _ in range(_MAX_LISTING_PAGES):
            page = self._org.send("GET", path).json()
            if not all(
                self._has_ended(job) for job in page["records"] if str(job["object"]).lower() == object_name
            ):
                return False
            if page["done"]:
                return True
            path = f"jobs/ingest?{page['nextRecordsUrl'].partition('?')[2]}"
        return False

    def _is_finished(self, job_id: str, batch_id: str) -> bool:
        is_unnamed = bulk.is_upload_id(batch_id)  # It may be of either API.
        if batch_id == bulk.NO_BATCH or is_unnamed:
            try:
                job = self._org.get(f"jobs/ingest/{job_id}")
                if job.get("jobType") != "Classic":
                    return self._has_ended(job)
            except OrgError as error:
                if error.status not in (400, 403, 404):
                    raise
                if not is_unnamed:
                    return error.status == 404 and self._may_see_all_jobs()
        if job_id not in self._batches:
            self._batches[job_id] = self._read_batches(job_id)
        if (batches := self._batches[job_id]) is None:
            return self._may_see_all_jobs()
        return all(batches.values()) if is_unnamed else batches.get(batch_id, False)

    def _has_ended(self, job: dict[str, Any]) -> bool:
        if job.get("state") not in ("Aborted", "Failed"):
            return job.get("state") == "JobComplete"
        return datetime.fromisoformat(job["systemModstamp"]).astimezone(UTC) < self._stopped_before

    def _read_batches(self, job_id: str) -> dict[str, bool] | None:
        """Returns whether each batch of a 1.0 job has ended, by id. None if Salesforce shows no such job."""
        client = self._org.client
        reply = client.session.get(f"{client.bulk_url}job/{job_id}/batch", headers={"X-SFDC-Session": "-"})
        if reply.status_code in (400, 404) and re.search(rb"InvalidJob\b", reply.content):
            return None
        if reply.status_code in (400, 403, 404):
            return {"": False}
        try:
            if reply.status_code == 200:
                return {
                    jobs.short_id_of(info): info.get("state") in jobs.FINAL_STATES
                    for info in jobs.read_infos(reply.content)
                }
        except Refusal:
            pass
        raise CpodError(f"Salesforce did not list the batches of job {job_id} (HTTP {reply.status_code}).")

    def _may_see_all_jobs(self) -> bool:
        if self._sees_all_jobs is None:
            self._sees_all_jobs = has_permission(self._org, "ManageDataIntegrations")
        return self._sees_all_jobs
