"""Keeping other writers away from the records of a Bulk job until it has ended."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from cpod.catalog import Catalog, migration_jobs
from cpod.catalog.epochs import wait_for_proxies
from cpod.errors import CpodError
from cpod.home import Home
from cpod.org import bulk
from cpod.org.session import Org, OrgError


@contextmanager
def only_job(home: Home) -> Iterator[None]:
    """On any machine. The turn ends with its process."""
    with Catalog.open(home.catalog_url) as catalog, catalog.turn("rewrite") as is_mine:
        if not is_mine:
            raise CpodError("Another `cpod migrate` or `cpod release` is running. Wait for it.")
        yield


class Fencer:
    def __init__(self, org: Org, catalog: Catalog) -> None:
        self._org, self._catalog = org, catalog
        self._renewed = 0.0

    def enclose(self, record_ids: Iterable[str]) -> None:
        """Returns once every proxy refuses writes to these records, and to no others."""
        with self._catalog.write() as db:
            epoch = migration_jobs.put_fence(db, record_ids)
        self._renewed = time.monotonic()
        wait_for_proxies(self._catalog, epoch)

    def renew(self) -> None:
        if time.monotonic() - self._renewed > migration_jobs.FENCE_SECONDS / 5:
            with self._catalog.write() as db:
                migration_jobs.renew_fence(db)
            self._renewed = time.monotonic()

    def note(self, job_id: str | None) -> None:
        with self._catalog.write() as db:
            migration_jobs.note_job(db, job_id)
        self.renew()

    def end_job(self) -> None:
        """Aborts the noted job or, if it has started, waits for it. It may be that of a killed run."""
        with self._catalog.read() as db:
            job_id = migration_jobs.noted_job(db)
        if job_id is None:
            return
        try:
            bulk.wait(self._org, job_id, self.renew)
        except OrgError as error:
            if error.status != 404:
                raise
        bulk.delete(self._org, job_id)
        self.note(None)

    def lift(self) -> None:
        self.end_job()
        with self._catalog.write() as db:
            epoch = migration_jobs.lift_fence(db)
        if epoch is not None:
            wait_for_proxies(self._catalog, epoch)
