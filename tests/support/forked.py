"""The `cpod` command as a real process that starts at once, forked from one that has done the imports."""

import multiprocessing
import os
import signal
import subprocess
import sys
from multiprocessing.connection import Connection
from tempfile import TemporaryFile

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["tests.support.preloaded"])


def _become_cpod(*state):
    from cpod.cli.main import main

    take_over("cpod", *state)
    main()


def become_keystore(*state):
    from cpod_keystore.cli import main

    take_over("cpod-keystore", *state)
    main()


def take_over(program, arguments, streams, env, cwd):
    for number, stream in enumerate(streams):
        os.dup2(stream.fileno(), number)
        stream.close()
    sys.stdin = open(0, closefd=False)  # noqa: SIM115 - multiprocessing has closed the old one
    os.environ.clear()
    os.environ.update(env)
    os.chdir(cwd)
    os.umask(0o022)  # The fork server has the umask of whichever test started it.
    sys.argv = [program, *arguments]


class Forked:
    """The part of Popen that tests use. The three streams are open files. `become` runs another program."""

    def __init__(self, arguments, stdin, stdout, stderr, env=None, cwd=".", become=None):
        streams = [Connection(os.dup(file.fileno())) for file in (stdin, stdout, stderr)]
        state = (list(map(str, arguments)), streams, dict(env or os.environ), os.path.realpath(cwd))
        self._process = _FORKS.Process(target=become or _become_cpod, args=state)
        self._process.start()
        self.pid, self.kill, self.terminate = self._process.pid, self._process.kill, self._process.terminate
        for stream in streams:
            stream.close()

    def poll(self):
        return self._process.exitcode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def wait(self, timeout):
        self._process.join(timeout)
        if self.poll() is None:
            self.send_signal(signal.SIGKILL)
            raise subprocess.TimeoutExpired("cpod", timeout)
        return self.poll()


def run_cpod(*arguments, input="", timeout=120, **options):
    """Like subprocess.run with captured text. Takes `env` and `cwd`."""
    with TemporaryFile("w+") as stdin, TemporaryFile("w+") as stdout, TemporaryFile("w+") as stderr:
        stdin.write(input or "")
        stdin.seek(0)
        code = Forked(arguments, stdin, stdout, stderr, **options).wait(timeout)
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(arguments, code, stdout.read(), stderr.read())
