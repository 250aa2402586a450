"""Processes that several threads may start, signal and watch."""

import os
import re
import resource
import signal
import threading
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import psutil

from tests.support import forked, stores

PATIENCE = 120  # Seconds for anything that must happen once no fault is in the way.
_LOCK = threading.Lock()  # multiprocessing loses an exit code that two threads ask for at once.


class Stuck(Exception):
    """The deployment did not recover."""


def wait_for(condition, what, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise Stuck(f"Waited {seconds} s for {what}.")
        time.sleep(0.02)
    return result


class Process:
    """`become` takes the place of `forked._become_cpod` in the new process."""

    def __init__(self, become, arguments, output, log):
        self.output = output
        self.was_killed = False
        with (
            Path(os.devnull).open() as nothing,
            output.open("w") as stdout,
            log.open("a") as stderr,
            _LOCK,
        ):
            self._forked = forked.Forked(arguments, nothing, stdout, stderr, become=become)

    def is_alive(self):
        with _LOCK:
            return self._forked.poll() is None

    def kill(self):
        self.was_killed = True
        self._signal(signal.SIGKILL)
        wait_for(lambda: not self.is_alive(), "a killed process to end")

    def list_children(self):
        """Leaves the process stalled, so that it starts no more."""
        self.stall()
        with suppress(psutil.NoSuchProcess):
            return psutil.Process(self._forked.pid).children(recursive=True)
        return []

    def limit_file_size(self, size):
        if self.is_alive():
            limits = size, resource.getrlimit(resource.RLIMIT_FSIZE)[1]
            psutil.Process(self._forked.pid).rlimit(resource.RLIMIT_FSIZE, limits)

    def stall(self):
        self._signal(signal.SIGSTOP)

    def resume(self):
        self._signal(signal.SIGCONT)

    def _signal(self, number):
        with _LOCK, suppress(ProcessLookupError):
            self._forked.send_signal(number)


class Proxy:
    """`cpod serve`, started again as a service manager would when it cannot reach its catalog."""

    def __init__(self, name, launch):
        self.name = name
        self.url = None
        self._launch = partial(launch, name, "serve", "--port", "0")
        self._process = None
        self._orphans = []

    def start(self):
        self.launch()
        self.await_listening()

    def launch(self):
        self._process = self._launch()

    def await_listening(self):
        self.url = wait_for(self._announced, f"{self.name} to start")

    def kill(self, *, with_upkeep=False):
        """The `cpod upkeep` that a proxy has started outlives it, unless `with_upkeep` is set."""
        if self._process:
            self.url = None
            process, self._process = self._process, None
            has_crashed = not process.is_alive()
            self._orphans += [] if has_crashed else process.list_children()
            process.kill()
            if has_crashed:
                raise Stuck(f"{self.name} had ended by itself.")
        while with_upkeep and self._orphans:
            with suppress(psutil.NoSuchProcess):
                self._orphans.pop().kill()

    def stall(self):
        self._process.stall()

    def resume(self):
        self._process.resume()

    def _announced(self):
        if not self._process.is_alive():
            time.sleep(0.3)
            self._process = self._launch()
        found = re.search(r"(?<= at )https://localhost:\d+(?=\s)", self._process.output.read_text())
        return found and found[0]


class Store(stores.StoreProcess):
    """The same program, for several threads."""

    def launch(self):
        self.process = Process(stores.become_store, [self.folder], self.folder.with_suffix(".out"), self.log)

    def await_listening(self):
        wait_for(lambda: "listening" in self.process.output.read_text(), f"{self.folder.name} to start")

    def kill(self):
        if self.process:
            self.process.kill()

    def stall(self):
        self.process.stall()

    def resume(self):
        self.process.resume()
