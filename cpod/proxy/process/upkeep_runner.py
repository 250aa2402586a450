"""Runs `cpod upkeep` when work is due. It is a child process, so the proxy never loads the deployment key."""

import asyncio
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

import structlog

from cpod.admin import upkeep
from cpod.admin.context import AdminContext
from cpod.home import Home

log = structlog.get_logger()

_MAX_IDLE_ROUNDS = 15

T = TypeVar("T")


@asynccontextmanager
async def running_upkeep(home: Home) -> AsyncIterator[None]:
    # Before the first request, or a restored catalog would show what has been suspended since.
    if await asyncio.to_thread(_ask, home, upkeep.has_missed_schedules):
        await _run_upkeep(home)
    task = asyncio.create_task(_tend(home))
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])


async def _tend(home: Home) -> None:
    """Work that a run leaves undone, as for a store that is down, is tried less and less often."""
    stuck: set[str] = set()
    idle = patience = 0
    while home.config.upkeep_seconds:
        await asyncio.sleep(home.config.upkeep_seconds)
        try:
            work = await asyncio.to_thread(_ask, home, upkeep.list_due_work)
            if work - stuck:
                patience = 0
            if work and idle >= patience:
                await _run_upkeep(home)
                stuck = work & await asyncio.to_thread(_ask, home, upkeep.list_due_work)
                idle, patience = 0, min(2 * patience + 1, _MAX_IDLE_ROUNDS)
            else:
                idle += 1
        except Exception:
            log.exception("upkeep_failed")


def _ask(home: Home, question: Callable[[AdminContext], T]) -> T:
    with AdminContext.open(home) as context:
        return question(context)


async def _run_upkeep(home: Home) -> None:
    command = ("-P", "-m", "cpod", "upkeep", "--home", str(home.path))
    child = await asyncio.create_subprocess_exec(
        sys.executable,
        *command,
        stdin=asyncio.subprocess.DEVNULL,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.STDOUT,
    )
    try:
        output, _ = await child.communicate()
    except asyncio.CancelledError:
        with suppress(ProcessLookupError):
            child.terminate()  # Every step of upkeep can be repeated.
        await child.wait()
        raise
    note = log.warning if child.returncode else log.info
    note("upkeep", report=output.decode(errors="replace").splitlines())
