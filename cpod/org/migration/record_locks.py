"""Keeps other writers away from the records of a Bulk job until it has ended.

Bulk API has no conditional update, so a job would overwrite a value that was written after it read the
record.
"""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from cpod.catalog import Catalog, rewrite_jobs, rewrite_journal
from cpod.catalog.epochs import wait_for_proxies
from cpod.errors import CpodError
from cpod.home import Home
from cpod.org import bulk
from cpod.org.session import Org, OrgError


@contextmanager
def exclusive_job_lock(home: Home) -> Iterator[None]:
    """Lets only one migration or release run at a time, on any machine, and raises for a second.

    The lock ends with its process, so a killed run does not leave it behind.
    """
    with Catalog.open(home.catalog_url) as catalog, catalog.named_lock("rewrite") as is_acquired:
        if not is_acquired:
            raise CpodError("Another `cpod migrate` or `cpod release` is running. Wait for it.")
        yield


class RecordLocker:
    """The record lock of a migration or release, and the Bulk job that may be writing those records.

    Both are kept in the catalog. Proxies refuse protected writes to the locked records until the lock is
    dropped or expires. If this process is killed, the next run finds the job there and ends it before it
    unlocks.
    """

    def __init__(self, org: Org, catalog: Catalog) -> None:
        self._org, self._catalog = org, catalog
        self._renewed_at = 0.0

    def lock_records(self, record_ids: Iterable[str]) -> None:
        """Locks these records in place of any others, and returns once every proxy obeys."""
        with self._catalog.write() as db:
            epoch = rewrite_jobs.lock_records(db, record_ids)
        self._renewed_at = time.monotonic()
        wait_for_proxies(self._catalog, epoch)

    def renew(self) -> None:
        """Extends the lock if a fifth of its lifetime has passed. It is cheap to call often."""
        if time.monotonic() - self._renewed_at > rewrite_jobs.RECORD_LOCK_SECONDS / 5:
            with self._catalog.write() as db:
                rewrite_jobs.renew_record_lock(db)
            self._renewed_at = time.monotonic()

    def remember_job(self, job_id: str) -> None:
        """Stores the id of the Bulk job for the locked records."""
        with self._catalog.write() as db:
            rewrite_jobs.set_bulk_job(db, job_id)
        self.renew()

    def end_job(self) -> None:
        """Aborts the remembered job, or waits for it if it has started, and then deletes it.

        The job may be that of an earlier run that was killed.
        """
        with self._catalog.read() as db:
            job_id = rewrite_jobs.get_bulk_job(db)
        if job_id is None:
            return
        try:
            bulk.wait_for_job(self._org, job_id, self.renew)
        except OrgError as error:
            if error.status != 404:
                raise
        bulk.delete_job(self._org, job_id)
        self.forget_job(job_id)

    def forget_job(self, job_id: str) -> None:
        """Notes that the remembered job has ended."""
        with self._catalog.write() as db:
            rewrite_jobs.set_bulk_job(db, None)
            rewrite_journal.mark_job_ended(db, job_id)
        self.renew()

    def unlock_records(self) -> None:
        """Ends any remembered job, drops the lock, and returns once every proxy knows."""
        self.end_job()
        with self._catalog.write() as db:
            epoch = rewrite_jobs.unlock_records(db)
        if epoch is not None:
            wait_for_proxies(self._catalog, epoch)
