"""Keeps a number of workers running on shared sockets. The supervisor serves no client and has no key."""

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
_STEADY_SECONDS = 30.0  # A worker that has run this long is replaced with the shortest pause.
_EXIT_SECONDS = 15.0  # How long a worker may take to end, after the drain.


class Supervisor:
    """Starts the worker processes, replaces those that die or hang, and adds up their reports."""

    def __init__(self, sockets: Sequence[socket.socket], home: Home, settings: ServeSettings) -> None:
        self._sockets = sockets
        self._descriptors = [each.fileno() for each in sockets]
        self._worker_input = pickle.dumps((home, settings, self._descriptors))
        self._settings = settings
        self._workers: dict[Process, ProcessReport | None] = {}  # None until it serves.
        self._ended_counts: counts.Counts = {}  # Those of workers that are gone, so that no sum falls.
        self._restarts = 0
        self._is_draining = False
        self._started: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._stopping = asyncio.Event()
        self._worker_loops: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        """Returns once every worker serves. Raises CpodError if one ends before that."""
        self._worker_loops = [
            asyncio.create_task(self._keep_worker_running()) for _ in range(self._settings.workers)
        ]
        if not await self._started:
            raise CpodError("A worker could not start. The log above says why.")

    async def report(self) -> ProcessReport:
        """Returns the sum of the workers' latest reports. It is ready if any worker is."""
        reports = [report for report in self._workers.values() if report]
        reasons = [report.unready_reason for report in reports] or ["workers"]
        reason = reasons[0] if all(reasons) else None
        own = counts.current_counts() | {"restarts": {"": self._restarts}}
        expiries = sorted((pair for each in reports for pair in each.certificates.items()), reverse=True)
        return ProcessReport(
            counts.sum_counts(own, self._ended_counts, *(report.counts for report in reports)),
            "draining" if self._is_draining else reason,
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
        """Asks the workers to drain and end, and kills those that do not."""
        self._stopping.set()
        for each in self._sockets:
            each.close()
        timeout = self._settings.drain_timeout + _EXIT_SECONDS
        for number in (signal.SIGTERM, signal.SIGKILL):
            for worker in self._workers:
                _signal(worker, number)
            await asyncio.wait(self._worker_loops, timeout=timeout)

    async def _keep_worker_running(self) -> None:
        """Runs one worker after another, with a pause that grows while they keep dying early."""
        pause = 0.0
        while not self._stopping.is_set():
            began = time.monotonic()
            try:
                await self._run_worker()
            except OSError:
                log.exception("worker_not_started")
            if not self._started.done():
                self._started.set_result(False)
            is_steady = time.monotonic() - began > _STEADY_SECONDS
            pause = min(0.1 if is_steady else 2 * pause + 0.1, _MAX_PAUSE_SECONDS)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), pause)

    async def _run_worker(self) -> None:
        command = (sys.executable, "-P", "-m", "cpod.proxy.process.worker")
        # In a session of its own, so that Ctrl-C reaches the supervisor alone.
        worker = await asyncio.create_subprocess_exec(
            *command, stdin=PIPE, stdout=PIPE, pass_fds=self._descriptors, start_new_session=True
        )
        self._workers[worker] = None
        try:
            if not self._stopping.is_set():
                await self._read_reports(worker)
        except TimeoutError:
            log.error("worker_stuck", worker=worker.pid)
        finally:
            _signal(worker, signal.SIGKILL)
            if last := self._workers.pop(worker):
                self._ended_counts = counts.sum_counts(self._ended_counts, last.counts)
            status = await worker.wait()
        if not self._stopping.is_set():
            self._restarts += 1
            log.error("worker_died", worker=worker.pid, status=status)

    async def _read_reports(self, worker: Process) -> None:
        """Gives a new worker its input, and keeps its latest report until it ends.

        Raises TimeoutError if the worker is silent for `SILENCE_SECONDS`.
        """
        if worker.stdin is None or worker.stdout is None:
            raise BrokenPipeError
        worker.stdin.write(self._worker_input)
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
    """Runs the workers for the length of the block, which starts once all of them serve."""
    supervisor = Supervisor(sockets, home, settings)
    try:
        await supervisor.start()
        yield supervisor
    finally:
        await supervisor.stop()
