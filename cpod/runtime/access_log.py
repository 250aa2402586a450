"""Counts what callers are shown, in memory, and adds the counts to the catalog off the request path."""

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

import structlog

from cpod.catalog import access_log
from cpod.catalog.access_log import AccessRow
from cpod.catalog.aio import ThreadedCatalog

log = structlog.get_logger()

_BATCH_SECONDS = 2.0
_MAX_WAITING = 50_000
_HOUR_SECONDS = 3600


class LoggedCaller(NamedTuple):
    user_id: str
    username: str
    token_id: str = ""
    token_name: str = ""


_Line = tuple[int, LoggedCaller, str]  # The hour since 1970, the caller and the field.
_Batch = dict[_Line, tuple[int, int]]  # Values opened, and values restricted.


class AccessLog:
    """Once `closing` is set nothing waits for a batch, so the catalog has it all by the time it closes."""

    def __init__(self, catalog: ThreadedCatalog, closing: asyncio.Event) -> None:
        self._catalog = catalog
        self._closing = closing
        self._waiting: _Batch = {}
        self._timer: asyncio.Task[None] | None = None

    def record(self, who: LoggedCaller, opened: Mapping[str, int], restricted: Mapping[str, int]) -> None:
        """The counts are by field."""
        hour = int(time.time()) // _HOUR_SECONDS
        for field, count in opened.items():
            self._count((hour, who, field), count, 0)
        for field, count in restricted.items():
            self._count((hour, who, field), 0, count)
        if self._closing.is_set():
            self._flush()
        else:
            self._schedule()

    def _count(self, line: _Line, opened: int, restricted: int) -> None:
        if earlier := self._waiting.get(line):
            self._waiting[line] = earlier[0] + opened, earlier[1] + restricted
        elif len(self._waiting) < _MAX_WAITING:
            self._waiting[line] = opened, restricted
        else:
            _report_lost(line, opened, restricted)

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
        rows = [_row(line, *counts) for line, counts in batch.items()]
        self._catalog.write_batched(access_log.add_counts, rows).add_done_callback(
            partial(self._keep_if_failed, batch)
        )

    def _keep_if_failed(self, batch: _Batch, stored: asyncio.Future[None]) -> None:
        if stored.exception() is None:
            return
        keep = _report_lost if self._closing.is_set() else self._count
        for line, counts in batch.items():
            keep(line, *counts)
        self._schedule()


def _row(line: _Line, opened: int, restricted: int) -> AccessRow:
    hours, who, field = line
    hour = access_log.hour_of(datetime.fromtimestamp(hours * _HOUR_SECONDS, UTC))
    return AccessRow(hour, who.user_id, who.token_id, field, who.username, who.token_name, opened, restricted)


def _report_lost(line: _Line, opened: int, restricted: int) -> None:
    _, who, field = line
    counts = {"opened": opened, "restricted": restricted}
    log.error("access_not_recorded", user=who.user_id, client=who.token_id, origin=field, **counts)
