"""Keeps a number of workers running on shared sockets. It serves no client and holds no key."""

import asyncio
import os
import pickle
import signal
import socket
import sys
import time
from asyncio.subprocess import PIPE, Process
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress

import orjson
import structlog

from cpod.errors import CpodError
from cpod.home import Home
from cpod.proxy import counts
from cpod.proxy.health import ProcessReport
from cpod.proxy.settings import ServeSettings

log = structlog.get_logger()

SILENCE_SECONDS = 60.0  # A worker that reports nothing for this long is stuck.
_MAX_PAUSE_SECONDS = 10.0
_STEADY_SECONDS = 30.0
_EXIT_SECONDS = 15.0  # After the drain.


class Supervisor:
    def __init__(self, sockets: Sequence[socket.socket], home: Home, settings: ServeSettings) -> None:
        self._sockets = sockets
        self._descriptors = [each.fileno() for each in sockets]
        self._orders = pickle.dumps((home, settings, self._descriptors))
        self._settings = settings
        self._workers: dict[Process, ProcessReport | None] = {}  # None until it serves.
        self._ended: counts.Counts = {}  # What workers that are gone had counted, so that no sum falls.
        self._restarts = 0
        self._is_draining = False
        self._started: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._stopping = asyncio.Event()
        self._keepers: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        self._keepers = [asyncio.create_task(self._keep_one()) for _ in range(self._settings.workers)]
        if not await self._started:
            raise CpodError("A worker could not start. The log above says why.")

    async def report(self) -> ProcessReport:
        """Ready if any worker is."""
        reports = [report for report in self._workers.values() if report]
        obstacles = [report.unready_reason for report in reports] or ["workers"]
        obstacle = obstacles[0] if all(obstacles) else None
        own = counts.current_counts() | {"restarts": {"": self._restarts}}
        expiries = sorted((pair for each in reports for pair in each.certificates.items()), reverse=True)
        return ProcessReport(
            counts.sum_counts(own, self._ended, *(report.counts for report in reports)),
            "draining" if self._is_draining else obstacle,
            len(reports),
            sum(report.requests for report in reports),
            sum(report.connections for report in reports),
            dict(expiries),  # The earliest of each name.
        )

    def begin_drain(self) -> None:
        self._is_draining = True
        for worker, report in self._workers.items():
            if report:
                _signal(worker, signal.SIGUSR1)

    async def stop(self) -> None:
        self._stopping.set()
        for each in self._sockets:
            each.close()
        patience = self._settings.drain_timeout + _EXIT_SECONDS
        for number in (signal.SIGTERM, signal.SIGKILL):
            for worker in self._workers:
                _signal(worker, number)
            await asyncio.wait(self._keepers, timeout=patience)

    async def _keep_one(self) -> None:
        pause = 0.0
        while not self._stopping.is_set():
            began = time.monotonic()
            try:
                await self._run_one()
            except OSError:
                log.exception("worker_not_started")
            if not self._started.done():
                self._started.set_result(False)
            is_steady = time.monotonic() - began > _STEADY_SECONDS
            pause = min(0.1 if is_steady else 2 * pause + 0.1, _MAX_PAUSE_SECONDS)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), pause)

    async def _run_one(self) -> None:
        command = (sys.executable, "-P", "-m", "cpod.proxy.process.worker")
        # In a session of its own, so that Ctrl-C reaches the supervisor alone.
        worker = await asyncio.create_subprocess_exec(
            *command, stdin=PIPE, stdout=PIPE, pass_fds=self._descriptors, start_new_session=True
        )
        self._workers[worker] = None
        try:
            if not self._stopping.is_set():
                await self._follow(worker)
        except TimeoutError:
            log.error("worker_stuck", worker=worker.pid)
        finally:
            _signal(worker, signal.SIGKILL)
            if last := self._workers.pop(worker):
                self._ended = counts.sum_counts(self._ended, last.counts)
            status = await worker.wait()
        if not self._stopping.is_set():
            self._restarts += 1
            log.error("worker_died", worker=worker.pid, status=status)

    async def _follow(self, worker: Process) -> None:
        """Returns when the worker has ended."""
        if worker.stdin is None or worker.stdout is None:
            raise BrokenPipeError
        worker.stdin.write(self._orders)
        while True:
            async with asyncio.timeout(None if self._stopping.is_set() else SILENCE_SECONDS):
                line = await worker.stdout.readline()
                if not line.endswith(b"\n"):
                    await worker.wait()
                    return
            if self._workers[worker] is None:
                log.info("worker_started", worker=worker.pid)
            self._workers[worker] = ProcessReport(**orjson.loads(line))
            if not self._started.done() and sum(map(bool, self._workers.values())) == self._settings.workers:
                self._started.set_result(True)


def _signal(worker: Process, number: int) -> None:
    if worker.returncode is None:
        with suppress(ProcessLookupError):
            os.kill(worker.pid, number)


@asynccontextmanager
async def supervised(
    sockets: Sequence[socket.socket], home: Home, settings: ServeSettings
) -> AsyncIterator[Supervisor]:
    """The block starts once every worker serves."""
    supervisor = Supervisor(sockets, home, settings)
    try:
        await supervisor.start()
        yield supervisor
    finally:
        await supervisor.stop()
