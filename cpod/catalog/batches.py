"""Large jobs in small pieces."""

import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from sqlalchemy import Connection, Executable

from cpod.catalog.database import Catalog

_MAX_PARAMETERS = 10_000
_REST = 0.7  # A writer that waits for SQLite's lock sleeps for up to about half as long as it has waited.


def select_in_chunks(db: Connection, query: Executable, wanted: Collection[Any]) -> Iterator[Any]:
    """Runs a query that has an expanding `wanted` parameter, in pieces that every engine accepts."""
    listed = list(wanted)
    for start in range(0, len(listed), _MAX_PARAMETERS):
        yield from db.execute(query, {"wanted": listed[start : start + _MAX_PARAMETERS]}).all()


class PacedCatalog:
    """A catalog whose writes leave gaps, in which a proxy that is waiting gets the lock."""

    def __init__(self, catalog: Catalog) -> None:
        self.read = catalog.read
        self._catalog = catalog
        self._rest_until = 0.0

    @contextmanager
    def write(self) -> Iterator[Connection]:
        time.sleep(max(0, self._rest_until - time.monotonic()))
        with self._catalog.write() as db:
            started = time.monotonic()
            yield db
        ended = time.monotonic()
        self._rest_until = ended + _REST * (ended - started)
