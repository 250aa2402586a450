"""What `cpod scan --changed` and `cpod migrate --changed` read of an object."""

from collections.abc import Collection, Iterator
from datetime import datetime

from cpod.catalog import Catalog, scans
from cpod.org.records import BATCH_RECORDS, ObjectFields, StoredRecord, read_by_id
from cpod.org.session import Org
from cpod.org.walk import Walk


class ChangeCursor:
    """How far one kind of job has read an object: a time, and the records in which it left a fault.

    Some faults cannot be mended, such as a clear value in a converted lead. So the time moves past them, and
    later runs read those records by id. `scope` names the job and its rules.
    """

    def __init__(self, org: Org, catalog: Catalog, walk: Walk, scope: str) -> None:
        self._org, self._catalog, self._walk, self._scope = org, catalog, walk, scope
        with catalog.read() as db:
            since = scans.get_walk_cursor(db, scope)
        self.since = datetime.fromisoformat(since) if since else None  # None until a run has read everything.

    def list_revisits(self) -> set[str]:
        """Returns the ids of the records in which the last run left a fault."""
        with self._catalog.read() as db:
            return scans.list_revisits(db, self._scope)

    def read(self, sobject: ObjectFields, size: int = BATCH_RECORDS) -> Iterator[list[StoredRecord]]:
        """Yields the records that changed since the last run, and then those with its faults, each once."""
        if self.since is None:
            yield from self._walk.read_all(sobject, size=size)
            return
        revisits = self.list_revisits()
        for batch in self._walk.read_changed(sobject, self.since, size):
            revisits -= {record.id[:15] for record in batch}
            yield batch
        ids = sorted(revisits)
        for start in range(0, len(ids), size):
            if batch := read_by_id(self._org, sobject, ids[start : start + size], deleted=True):
                yield batch

    def advance(self, faulty_ids: Collection[str]) -> None:
        """Notes that a run has seen every change, and has left faults in these records only."""
        with self._catalog.write() as db:
            scans.set_walk_cursor(db, self._scope, self._walk.next_cursor.isoformat())
            scans.set_revisits(db, self._scope, {record_id[:15] for record_id in faulty_ids})

    def reset(self) -> None:
        """Makes the next run read everything."""
        with self._catalog.write() as db:
            scans.clear_walk_cursor(db, self._scope)
            scans.set_revisits(db, self._scope, ())
