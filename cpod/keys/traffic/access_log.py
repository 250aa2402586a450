"""Counts what callers are shown, in memory, and adds the counts to the catalog off the request path."""

import asyncio
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

import structlog

from cpod.keys.catalog import accesses
from cpod.keys.catalog.accesses import Access
from cpod.keys.catalog.threaded import ThreadedCatalog

log = structlog.get_logger()

_BATCH_SECONDS = 2.0
_MAX_WAITING = 50_000


class Who(NamedTuple):
    user_id: str
    username: str
    token_id: str = ""
    token_name: str = ""


class AccessLog:
    """Once `closing` is set nothing waits for a batch, so the catalog has it all by the time it closes."""

    def __init__(self, catalog: ThreadedCatalog, closing: asyncio.Event) -> None:
        self._catalog = catalog
        self._closing = closing
        self._waiting: dict[Access, Counter[str]] = {}
        self._timer: asyncio.Task[None] | None = None

    def note(self, who: Who, opened: Mapping[str, int], restricted: Mapping[str, int]) -> None:
        """The counts are by field."""
        hour = accesses.hour_of(datetime.now(UTC))
        for field in opened.keys() | restricted.keys():
            line = Access(hour, who.user_id, who.token_id, field, who.username, who.token_name)
            self._count(line, Counter(opened=opened.get(field, 0), restricted=restricted.get(field, 0)))
        if self._closing.is_set():
            self._flush()
        else:
            self._schedule()

    def _count(self, line: Access, counts: Counter[str]) -> None:
        if line in self._waiting or len(self._waiting) < _MAX_WAITING:
            self._waiting.setdefault(line, Counter()).update(counts)
        else:
            _report_lost(line, counts)

    def _schedule(self) -> None:
        if self._waiting and self._timer is None:
            self._timer = asyncio.create_task(self._flush_soon())

    async def _flush_soon(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_BATCH_SECONDS):
                await self._closing.wait()
        self._timer = None
        self._flush()

    def _flush(self) -> None:
        batch, self._waiting = self._waiting, {}
        rows = [
            line._replace(opened=counts["opened"], restricted=counts["restricted"])
            for line, counts in batch.items()
        ]
        self._catalog.add(accesses.add, rows).add_done_callback(partial(self._keep_if_failed, batch))

    def _keep_if_failed(self, batch: Mapping[Access, Counter[str]], stored: asyncio.Future[None]) -> None:
        if stored.exception() is None:
            return
        keep = _report_lost if self._closing.is_set() else self._count
        for line, counts in batch.items():
            keep(line, counts)
        self._schedule()


def _report_lost(line: Access, counts: Counter[str]) -> None:
    log.error("access_not_recorded", user=line.user_id, client=line.token_id, origin=line.field, **counts)
