"""What a test can change for its whole process, and how each part is put back."""

import csv
import ctypes
import logging
import os
import resource
import signal
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import structlog

from cpod import logs
from cpod.cli import operator_login
from cpod.proxy import counts
from cpod.proxy.http import connection

_PR_GET_DUMPABLE, _PR_SET_DUMPABLE = 3, 4


@contextmanager
def restored_afterwards():
    """cpod's `functools` caches are left alone: they hold only what follows from their arguments."""
    with ExitStack() as undo:
        for save in (_save_surroundings, _save_signal_handlers, _save_core_dumps, _save_logging, _save_cpod):
            save(undo)
        yield


def current_umask():
    os.umask(mask := os.umask(0o077))
    return mask


def _save_surroundings(undo):
    undo.enter_context(mock.patch.dict(os.environ))
    undo.callback(os.chdir, Path.cwd())
    undo.callback(os.umask, current_umask())
    undo.callback(csv.field_size_limit, csv.field_size_limit())


def _save_signal_handlers(undo):
    def put_back(handlers):
        for number, handler in handlers.items():
            if signal.getsignal(number) != handler:
                signal.signal(number, handler)

    undo.callback(put_back, {number: signal.getsignal(number) for number in signal.valid_signals()})


def _save_core_dumps(undo):
    def set_soft_limit(kind, limits, real=resource.setrlimit):
        real(kind, (limits[0], resource.getrlimit(kind)[1]))

    undo.callback(resource.setrlimit, resource.RLIMIT_CORE, resource.getrlimit(resource.RLIMIT_CORE))
    # A hard limit cannot be raised again, so the process that runs the tests never lowers one.
    undo.enter_context(mock.patch.object(resource, "setrlimit", set_soft_limit))
    if sys.platform == "linux":
        prctl = ctypes.CDLL(None).prctl
        undo.callback(prctl, _PR_SET_DUMPABLE, prctl(_PR_GET_DUMPABLE, 0, 0, 0, 0), 0, 0, 0)


def _save_logging(undo):
    undo.enter_context(mock.patch.object(logging.root, "handlers", list(logging.root.handlers)))
    undo.callback(logging.root.setLevel, logging.root.level)
    undo.callback(structlog.reset_defaults)
    undo.callback(structlog.contextvars.clear_contextvars)
    undo.callback(logs.REQUEST_NUMBER.set, logs.REQUEST_NUMBER.get())


def _save_cpod(undo):
    undo.callback(operator_login.log_out)
    for shared in (
        counts.STATUSES,
        counts.REFUSALS,
        counts.VALUES,
        counts.LOGGED,
        connection.OPEN_CONNECTIONS,
    ):
        undo.enter_context(mock.patch.dict(shared))
    for timings in (counts.REQUEST_SECONDS, counts.UPSTREAM_SECONDS):
        undo.enter_context(mock.patch.multiple(timings, buckets=[*timings.buckets], seconds=timings.seconds))
