"""Small tools for what a long-running process keeps in memory."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from itertools import islice
from typing import Any, Generic, TypeVar

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


def trim(cache: dict[Any, Any], limit: int) -> None:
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
