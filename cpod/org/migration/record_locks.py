"""Keeping other writers away from the records of a Bulk job until it has ended."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from cpod.catalog import Catalog, rewrite_jobs
from cpod.catalog.epochs import wait_for_proxies
from cpod.errors import CpodError
from cpod.home import Home
from cpod.org import bulk
from cpod.org.session import Org, OrgError


@contextmanager
def exclusive_job_lock(home: Home) -> Iterator[None]:
    """On any machine. The turn ends with its process."""
    with Catalog.open(home.catalog_url) as catalog, catalog.named_lock("rewrite") as is_mine:
        if not is_mine:
            raise CpodError("Another `cpod migrate` or `cpod release` is running. Wait for it.")
        yield


class RecordLocker:
    def __init__(self, org: Org, catalog: Catalog) -> None:
        self._org, self._catalog = org, catalog
        self._renewed = 0.0

    def enclose(self, record_ids: Iterable[str]) -> None:
        """Returns once every proxy refuses writes to these records, and to no others."""
        with self._catalog.write() as db:
            epoch = rewrite_jobs.lock_records(db, record_ids)
        self._renewed = time.monotonic()
        wait_for_proxies(self._catalog, epoch)

    def renew(self) -> None:
        if time.monotonic() - self._renewed > rewrite_jobs.RECORD_LOCK_SECONDS / 5:
            with self._catalog.write() as db:
                rewrite_jobs.renew_record_lock(db)
            self._renewed = time.monotonic()

    def remember_job(self, job_id: str | None) -> None:
        with self._catalog.write() as db:
            rewrite_jobs.set_bulk_job(db, job_id)
        self.renew()

    def end_job(self) -> None:
        """Aborts the noted job or, if it has started, waits for it. It may be that of a killed run."""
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
        self.remember_job(None)

    def unlock_records(self) -> None:
        self.end_job()
        with self._catalog.write() as db:
            epoch = rewrite_jobs.unlock_records(db)
        if epoch is not None:
            wait_for_proxies(self._catalog, epoch)
