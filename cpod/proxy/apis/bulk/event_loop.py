"""Shares the event loop between a long job and the short requests around it."""

import asyncio
import time

_IDLE_SECONDS = 0.0002  # Turns of the loop that took longer did work for someone else.
_REST_SECONDS = 0.002


async def yield_to_other_requests() -> None:
    """A request takes several turns of the loop. One that is under way gets them in a row."""
    started = time.perf_counter()
    for _ in range(3):  # To read a socket, to wake its handler, and to run it.
        await asyncio.sleep(0)
    if time.perf_counter() - started > _IDLE_SECONDS:
        await asyncio.sleep(_REST_SECONDS)
