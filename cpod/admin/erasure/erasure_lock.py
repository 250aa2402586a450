"""Keeps `cpod migrate` and `cpod release` from writing back the values of records that are being erased.

Those commands start no write to a record that an erasure has locked. A write that they started before the
lock is harmless if it has only tokens, since the erasure finds their keys. One that has values in the clear
must end before the erasure looks at the record. docs/spec/rewrite-journal.md has the protocol.
"""

import secrets
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress

from cpod.admin.erasure.scope import ErasureScope, UnsettledWrites
from cpod.catalog import Catalog, rewrite_journal
from cpod.catalog.refs import RecordRef
from cpod.catalog.rewrite_journal import ClearWrite
from cpod.errors import CpodError

_FIRST_PAUSE_SECONDS = 0.1
_LONGEST_PAUSE_SECONDS = 15.0

StopJob = Callable[[str], bool]  # Stops a Bulk job if it can, and says whether the job has ended.


class ErasureLock:
    """The records that one erasure has locked. `open_erasure_lock` makes one."""

    def __init__(self, catalog: Catalog, wait_seconds: float, stop_job: StopJob | None, is_dry_run: bool):
        self._catalog, self._wait_seconds, self._stop_job = catalog, wait_seconds, stop_job
        self._is_dry_run = is_dry_run
        self._id = secrets.token_hex(16)
        self._locked: set[RecordRef] = set()
        self._unended: set[ClearWrite] = set()

    def add(self, records: Collection[RecordRef]) -> bool:
        """Locks the records, and waits for the writes that have their values in the clear.

        Returns whether any record was new to the lock. What was read of it before may then be out of date.
        """
        new = set(records) - self._locked
        if self._is_dry_run or not new:
            return False
        ids = {record.id for record in new}
        self._locked |= new
        with self._catalog.write() as db:
            rewrite_journal.lock_for_erasure(db, self._id, ids)
        deadline, pause = time.monotonic() + self._wait_seconds, _FIRST_PAUSE_SECONDS
        while (unended := self._end_clear_writes(ids)) and time.monotonic() < deadline:
            time.sleep(min(pause, max(0, deadline - time.monotonic())))
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
        self._unended |= unended
        return True

    def note_unended_writes(self, scope: ErasureScope, unsettled: UnsettledWrites) -> None:
        """Adds to `unsettled` the writes for which `add` waited in vain."""
        if self._unended:
            unsettled.records.update(scope.records)
            unsettled.batches.update((write.job_id, "") for write in self._unended if write.job_id)

    def drop(self) -> None:
        if self._locked:
            with self._catalog.write() as db:
                rewrite_journal.unlock_after_erasure(db, self._id)

    def _end_clear_writes(self, record_ids: set[str]) -> set[ClearWrite]:
        """Stops the jobs that it can, and returns the writes that Salesforce may still save."""
        with self._catalog.read() as db:
            writes = rewrite_journal.list_clear_writes(db, record_ids)
        jobs = {write.job_id for write in writes if write.job_id}
        ended = set(filter(self._stop_job, sorted(jobs))) if self._stop_job else set()
        for job_id in ended:
            with self._catalog.write() as db:
                rewrite_journal.mark_job_ended(db, job_id)
        return {write for write in writes if write.can_land and write.job_id not in ended}


@contextmanager
def open_erasure_lock(
    catalog: Catalog, wait_seconds: float, stop_job: StopJob | None = None, *, is_dry_run: bool
) -> Iterator[ErasureLock]:
    """Yields a lock that has no record yet. That of a dry run never gets any."""
    lock = ErasureLock(catalog, wait_seconds, stop_job, is_dry_run)
    try:
        yield lock
    finally:
        with suppress(CpodError):  # The lock then expires by itself.
            lock.drop()
