"""The memory that the bodies of all requests in one process may take together."""

import asyncio
from collections.abc import Callable
from functools import partial

from cpod.errors import Refusal
from cpod.salesforce.jsonbody import MAX_VALUES

BUDGET_BYTES = 256 << 20
WAIT_SECONDS = 20.0
# Large requests can fill the budget but not this, so that ordinary ones do not queue behind them.
_RESERVE_BYTES = 64 << 20
_ORDINARY_BYTES = 4 << 20

_COPIES = 8  # As read, as text, parsed, searched for tokens and written again.
_BYTES_PER_VALUE = 256
_VALUE_MARKS = b",[{<="


class MemoryBudget:
    """Requests that each hold a part and need more would wait for one another, so one may overdraw."""

    def __init__(self) -> None:
        self.used = 0
        self._held: dict[object, int] = {}
        self._overdrawn: object | None = None
        self._waiting: dict[asyncio.Future[None], Callable[[], bool]] = {}

    async def reserve(self, size: int) -> None:
        """Held until the current task ends. Each request has a task of its own."""
        task = asyncio.current_task()
        if task is not None and task not in self._held:
            self._held[task] = 0
            task.add_done_callback(self._release)
        if self._grant(task, size):
            return
        granted = asyncio.get_running_loop().create_future()
        self._waiting[granted] = partial(self._grant, task, size)
        try:
            await asyncio.wait_for(granted, WAIT_SECONDS)
        except TimeoutError:
            message = "cpod is busy with other large requests. Nothing was sent; try again shortly."
            raise Refusal("CPOD_BUSY", message, status=503) from None
        finally:
            del self._waiting[granted]

    def _grant(self, task: object, size: int) -> bool:
        is_ordinary = self._held[task] + size <= _ORDINARY_BYTES
        if task is not self._overdrawn:
            shared = self.used - self._held.get(self._overdrawn, 0)
            if shared + size > BUDGET_BYTES + (_RESERVE_BYTES if is_ordinary else 0):
                if self._overdrawn is not None:
                    return False
                self._overdrawn = task
        self._held[task] += size
        self.used += size
        return True

    def _release(self, task: object) -> None:
        self.used -= self._held.pop(task)
        if task is self._overdrawn:
            self._overdrawn = None
        for granted, grant in self._waiting.items():
            if not granted.done() and grant():
                granted.set_result(None)


class MemoryEstimate:
    """What a body will take once parsed. Many small values take far more than their bytes."""

    def __init__(self) -> None:
        self._values_left = MAX_VALUES  # The parsers refuse more.

    def cost_of(self, piece: bytes) -> int:
        marks = sum(piece.count(mark) for mark in _VALUE_MARKS if mark in piece) if self._values_left else 0
        values = min(marks, self._values_left)
        self._values_left -= values
        return _COPIES * len(piece) + _BYTES_PER_VALUE * values
