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
_MAX_UNSAVED = 50_000
_HOUR_SECONDS = 3600


class LoggedCaller(NamedTuple):
    """Who was shown values: a Salesforce user, and the client token that came with the request, if any."""

    user_id: str
    username: str
    token_id: str = ""
    token_name: str = ""


_CountKey = tuple[int, LoggedCaller, str]  # The hour since 1970, the caller and the field.
_Counts = dict[_CountKey, tuple[int, int]]  # Values decrypted, and values restricted.


class AccessLog:
    """Collects access counts, and saves them to the catalog every few seconds.

    Counts that could not be saved are kept for the next try, or logged as an error if there will be none.
    Once `closing` is set, counts are saved without delay, so that the catalog has them all by the time it
    closes.
    """

    def __init__(self, catalog: ThreadedCatalog, closing: asyncio.Event) -> None:
        self._catalog = catalog
        self._closing = closing
        self._unsaved: _Counts = {}
        self._timer: asyncio.Task[None] | None = None

    def record(
        self, caller: LoggedCaller, decrypted: Mapping[str, int], restricted: Mapping[str, int]
    ) -> None:
        """Adds the numbers of values, by field, that a caller was shown in the clear and in masked form."""
        hour = int(time.time()) // _HOUR_SECONDS
        for field, count in decrypted.items():
            self._add((hour, caller, field), count, 0)
        for field, count in restricted.items():
            self._add((hour, caller, field), 0, count)
        if self._closing.is_set():
            self._flush()
        else:
            self._schedule()

    def _add(self, key: _CountKey, decrypted: int, restricted: int) -> None:
        if earlier := self._unsaved.get(key):
            self._unsaved[key] = earlier[0] + decrypted, earlier[1] + restricted
        elif len(self._unsaved) < _MAX_UNSAVED:
            self._unsaved[key] = decrypted, restricted
        else:
            _report_lost(key, decrypted, restricted)

    def _schedule(self) -> None:
        if self._unsaved and self._timer is None:
            self._timer = asyncio.create_task(self._flush_soon())

    async def _flush_soon(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_BATCH_SECONDS):
                await self._closing.wait()
        self._timer = None
        self._flush()

    def _flush(self) -> None:
        batch, self._unsaved = self._unsaved, {}
        rows = [_row(key, *counts) for key, counts in batch.items()]
        stored = self._catalog.write_batched(access_log.add_counts, rows)
        stored.add_done_callback(partial(self._keep_if_failed, batch))

    def _keep_if_failed(self, batch: _Counts, stored: asyncio.Future[None]) -> None:
        if stored.exception() is None:
            return
        keep = _report_lost if self._closing.is_set() else self._add
        for key, counts in batch.items():
            keep(key, *counts)
        self._schedule()


def _row(key: _CountKey, decrypted: int, restricted: int) -> AccessRow:
    hours, caller, field = key
    hour = access_log.hour_of(datetime.fromtimestamp(hours * _HOUR_SECONDS, UTC))
    return AccessRow(
        hour,
        caller.user_id,
        caller.token_id,
        field,
        caller.username,
        caller.token_name,
        decrypted,
        restricted,
    )


def _report_lost(key: _CountKey, decrypted: int, restricted: int) -> None:
    _, caller, field = key
    counts = {"opened": decrypted, "restricted": restricted}
    log.error("access_not_recorded", user=caller.user_id, client=caller.token_id, origin=field, **counts)
