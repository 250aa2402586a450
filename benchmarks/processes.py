"""A server as a child process, and what Linux knows of its CPU time and memory."""

import os
import re
import select
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

from benchmarks.fixtures import ROOT
from benchmarks.wire import WrongAnswer

_START_SECONDS = 180


class Server:
    """Runs a command that prints its address when it is ready."""

    def __init__(self, command: Sequence[object], log: Path, **environment: str) -> None:
        self._command, self._log = list(map(str, command)), log
        self._environment = os.environ | environment

    def start(self) -> None:
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(
                self._command, stdout=subprocess.PIPE, stderr=log, cwd=ROOT, env=self._environment
            )
        is_ready = select.select([self.process.stdout], [], [], _START_SECONDS)[0]
        announced = is_ready and re.search(rb":(\d+)$", self.process.stdout.readline())
        if not announced:
            self.stop()
            raise WrongAnswer(f"{' '.join(self._command)} did not start:\n{self._log.read_text()[-2000:]}")
        self.port = int(announced[1])

    def stop(self) -> None:
        self.process.terminate()
        try:
            self.process.wait(40)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        self.process.stdout.close()

    def cpu_seconds(self) -> float:
        """Of all its threads and workers. The clock's number is what clock_getcpuclockid(3) would give."""
        pid = self.process.pid
        workers = map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())
        return sum(time.clock_gettime(~each << 3 | 2) for each in (pid, *workers))

    def peak_megabytes(self) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.search(r"VmHWM:\s+(\d+)", status)[1]) * 1024 / 1e6


def busy_share() -> float:
    """How much of the machine other work takes just now."""

    def ticks() -> tuple[int, int]:
        counts = list(map(int, Path("/proc/stat").read_text().split()[1:9]))
        return sum(counts), counts[3] + counts[4]

    total, idle = ticks()
    time.sleep(0.5)
    total_after, idle_after = ticks()
    return 1 - (idle_after - idle) / max(1, total_after - total)
