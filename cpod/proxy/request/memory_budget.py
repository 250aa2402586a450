"""Limits the memory that the bodies of all requests in one process may take together."""

import asyncio
from collections.abc import Callable
from functools import partial

from cpod.errors import Refusal
from cpod.salesforce.jsonbody import MAX_VALUES

BUDGET_BYTES = 256 << 20
WAIT_SECONDS = 20.0
# Beyond the budget there is room that only ordinary requests may use, so they do not wait for large ones.
_HEADROOM_BYTES = 64 << 20
_ORDINARY_BYTES = 4 << 20

# A body is in memory several times: as read, as text, parsed, searched for tokens and written again.
_COPIES = 8
_BYTES_PER_VALUE = 256
_VALUE_MARKS = b",[{<="


class MemoryBudget:
    """Makes a request wait while the bodies of others take too much memory.

    A request reserves memory piece by piece as its body arrives. Requests that each have a part and need more
    would wait for one another forever, so one of them at a time may overdraw the budget.
    """

    def __init__(self) -> None:
        self.used = 0
        self._reserved: dict[object, int] = {}
        self._overdrawn: object | None = None  # The task that may exceed the budget, if any.
        self._waiting: dict[asyncio.Future[None], Callable[[], bool]] = {}

    async def reserve(self, size: int) -> None:
        """Reserves `size` bytes until the current task ends. Each request has a task of its own.

        Refuses with CPOD_BUSY if there is no room within `WAIT_SECONDS`.
        """
        task = asyncio.current_task()
        if task is not None and task not in self._reserved:
            self._reserved[task] = 0
            task.add_done_callback(self._free)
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
        is_ordinary = self._reserved[task] + size <= _ORDINARY_BYTES
        if task is not self._overdrawn:
            shared = self.used - self._reserved.get(self._overdrawn, 0)
            if shared + size > BUDGET_BYTES + (_HEADROOM_BYTES if is_ordinary else 0):
                if self._overdrawn is not None:
                    return False
                self._overdrawn = task
        self._reserved[task] += size
        self.used += size
        return True

    def _free(self, task: object) -> None:
        self.used -= self._reserved.pop(task)
        if task is self._overdrawn:
            self._overdrawn = None
        for granted, grant in self._waiting.items():
            if not granted.done() and grant():
                granted.set_result(None)


class MemoryEstimate:
    """Estimates the memory that a parsed body takes. Many small values take far more than their bytes."""

    def __init__(self) -> None:
        self._values_left = MAX_VALUES  # The parsers refuse more.

    def cost_of(self, piece: bytes) -> int:
        marks = sum(piece.count(mark) for mark in _VALUE_MARKS if mark in piece) if self._values_left else 0
        values = min(marks, self._values_left)
        self._values_left -= values
        return _COPIES * len(piece) + _BYTES_PER_VALUE * values
