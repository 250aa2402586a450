"""Runs `cpod upkeep` when work is due, in a child process, so the proxy never loads the deployment key."""

import asyncio
import os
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
    """Runs upkeep in the background, whenever it is due, for the length of the block."""
    # Before the first request, or a restored catalog would show what has been suspended since.
    if await asyncio.to_thread(_with_context, home, upkeep.is_behind_stores):
        await _run_upkeep(home)
    task = asyncio.create_task(_run_when_due(home))
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])


async def _run_when_due(home: Home) -> None:
    """Checks for due work every `upkeep_seconds`, and runs upkeep if there is any.

    Work that a run leaves undone, as for a store that is down, is tried less and less often. New work ends
    that wait.
    """
    stuck: set[str] = set()
    pending: set[str] = set()
    has_login = any(name.startswith("CPOD_SF_") for name in os.environ)
    idle_rounds = rounds_to_wait = 0
    while home.config.upkeep_seconds:
        await asyncio.sleep(home.config.upkeep_seconds)
        try:
            work = await asyncio.to_thread(_with_context, home, upkeep.list_due_work)
            # A key that is pending in two rounds is not merely that of a write under way.
            earlier, pending = pending, await asyncio.to_thread(_with_context, home, upkeep.list_pending_keys)
            to_settle = pending & earlier if has_login else set()
            work |= to_settle
            if work - stuck:
                rounds_to_wait = 0
            if work and idle_rounds >= rounds_to_wait:
                await _run_upkeep(home)
                stuck = to_settle | (
                    work & await asyncio.to_thread(_with_context, home, upkeep.list_due_work)
                )
                idle_rounds, rounds_to_wait = 0, min(2 * rounds_to_wait + 1, _MAX_IDLE_ROUNDS)
            else:
                idle_rounds += 1
        except Exception:
            log.exception("upkeep_failed")


def _with_context(home: Home, check: Callable[[AdminContext], T]) -> T:
    with AdminContext.open(home) as context:
        return check(context)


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
    write_log = log.warning if child.returncode else log.info
    write_log("upkeep", report=output.decode(errors="replace").splitlines())
