"""Small tools for what a long-running process keeps in memory."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Hashable
from itertools import islice
from typing import Any, Generic, TypeVar

import structlog

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


def trim_cache(cache: dict[Any, Any], limit: int) -> None:
    """Drops a dict's oldest entries once it has more than `limit`, leaving three quarters of the limit.

    It is not an LRU cache, so that look-ups stay plain dict look-ups, at C speed.
    """
    if len(cache) > limit:
        for key in list(islice(cache, len(cache) - limit * 3 // 4)):
            del cache[key]


class SingleFlight(Generic[K, V]):
    """Lets concurrent callers share one run of the same work."""

    def __init__(self) -> None:
        self._running: dict[K, asyncio.Future[V]] = {}

    async def run(self, key: K, work: Callable[[], Awaitable[V]]) -> V:
        """Returns the result of `work`, or of the run that is already under way for this key.

        A caller that is cancelled does not cancel the run for the others.
        """
        if key not in self._running:
            self._running[key] = asyncio.ensure_future(work())
            self._running[key].add_done_callback(lambda _: self._running.pop(key))
        return await asyncio.shield(self._running[key])


class CachedResult(Generic[V]):
    """The result of slow work, which is kept for `max_age` seconds. Only one run is under way at a time."""

    def __init__(self, work: Callable[[], Awaitable[V]], max_age: float, timeout: float) -> None:
        self._work = work
        self._max_age = max_age
        self._timeout = timeout
        self._result: V | None = None
        self._good_until = -math.inf
        self._running: asyncio.Task[None] | None = None

    async def get(self) -> V | None:
        """Returns the result. If a new one takes longer than the timeout, it returns the previous one.

        Returns None if there is no result yet, or if the last run failed.
        """
        if time.monotonic() >= self._good_until:
            self._running = self._running or asyncio.create_task(self._refresh())
            await asyncio.wait([self._running], timeout=self._timeout)
        return self._result

    async def _refresh(self) -> None:
        try:
            self._result = await self._work()
        except Exception:
            self._result = None
            structlog.get_logger().exception("check_failed")
        finally:
            self._running, self._good_until = None, time.monotonic() + self._max_age
