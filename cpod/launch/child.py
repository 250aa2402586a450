"""Runs a command as if the shell had started it: with the same terminal, open files, umask and signals."""

import asyncio
import os
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress

_FROM_KEYBOARD = (signal.SIGINT, signal.SIGQUIT)
_FORWARDED = (*_FROM_KEYBOARD, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2)
_NOT_EXECUTABLE, _NOT_FOUND, _KILLED = 126, 127, 128  # The exit codes of a shell.


class NotStarted(Exception):
    """The command could not be started."""

    def __init__(self, program: str, error: OSError) -> None:
        is_missing = isinstance(error, FileNotFoundError)
        super().__init__(f"Cannot run {program}: {'command not found' if is_missing else error.strerror}.")
        self.exit_code = _NOT_FOUND if is_missing else _NOT_EXECUTABLE


async def run_child(command: Sequence[str], environment: Mapping[str, str], umask: int) -> int:
    """Returns the command's exit code, which is 128 + N if signal N ended it. Call it in the main thread.

    Signals go to the command, and this process stays until that ends, since it may make requests as it stops.
    """
    loop = asyncio.get_running_loop()
    # A signal that is ignored, as under nohup, stays ignored for the command too.
    numbers = [number for number in _FORWARDED if signal.getsignal(number) != signal.SIG_IGN]

    def forward(number: int) -> None:
        if not (number in _FROM_KEYBOARD and _is_in_foreground()):  # The terminal has sent it to both.
            child.send_signal(number)

    for number in numbers:
        loop.add_signal_handler(number, forward, number)
    try:
        try:
            # cpod's own descriptors are not inheritable, so only those that the shell gave it stay open.
            child = subprocess.Popen(command, env=environment, close_fds=False, umask=umask)  # noqa: S603, ASYNC220
        except OSError as error:
            raise NotStarted(command[0], error) from None
        code = await asyncio.to_thread(child.wait)
    finally:
        for number in numbers:
            loop.remove_signal_handler(number)
    return _KILLED - code if code < 0 else code


def _is_in_foreground() -> bool:
    """Whether this process is in the group to which its terminal sends Ctrl-C."""
    with suppress(OSError), open("/dev/tty", "rb", buffering=0) as terminal:  # noqa: PTH123
        return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    return False
