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
    """Drops the oldest entries once there are too many. Plain dicts keep look-ups at C speed."""
    if len(cache) > limit:
        for key in list(islice(cache, len(cache) - limit * 3 // 4)):
            del cache[key]


class SingleFlight(Generic[K, V]):
    """Lets concurrent callers share one run of the same work."""

    def __init__(self) -> None:
        self._running: dict[K, asyncio.Future[V]] = {}

    async def run(self, key: K, work: Callable[[], Awaitable[V]]) -> V:
        if key not in self._running:
            self._running[key] = asyncio.ensure_future(work())
            self._running[key].add_done_callback(lambda _: self._running.pop(key))
        return await asyncio.shield(self._running[key])


class CachedResult(Generic[V]):
    """An answer that is slow to work out. However often it is asked for, the work runs once at a time."""

    def __init__(self, work: Callable[[], Awaitable[V]], max_age: float, timeout: float) -> None:
        self._work = work
        self._max_age = max_age
        self._patience = timeout
        self._answer: V | None = None
        self._good_until = -math.inf
        self._running: asyncio.Task[None] | None = None

    async def get(self) -> V | None:
        """The last answer if a new one takes too long. None if there is none yet, or the work failed."""
        if time.monotonic() >= self._good_until:
            self._running = self._running or asyncio.create_task(self._refresh())
            await asyncio.wait([self._running], timeout=self._patience)
        return self._answer

    async def _refresh(self) -> None:
        try:
            self._answer = await self._work()
        except Exception:
            self._answer = None
            structlog.get_logger().exception("check_failed")
        finally:
            self._running, self._good_until = None, time.monotonic() + self._max_age
