"""The suite's own guards against tests that depend on their order."""

import csv
import logging
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import structlog

from cpod import logs
from cpod.proxy import counts
from cpod_keystore.hardening import harden
from tests.support.paths import ROOT
from tests.support.process_state import current_umask, restored_afterwards
from tests.support.slow import SLOW


def process_state():
    return {
        "environment": dict(os.environ),
        "folder": Path.cwd(),
        "umask": current_umask(),
        "csv": csv.field_size_limit(),
        "signal": signal.getsignal(signal.SIGTERM),
        "core": resource.getrlimit(resource.RLIMIT_CORE),
        "handlers": list(logging.root.handlers),
        "structlog": structlog.is_configured(),
        "context": structlog.contextvars.get_contextvars(),
        "request": logs.REQUEST_NUMBER.get(),
        "counts": counts.current_counts(),
    }


def test_what_a_test_changes_in_its_process_is_put_back(tmp_path):
    os.umask(0o022)
    resource.setrlimit(resource.RLIMIT_CORE, (resource.getrlimit(resource.RLIMIT_CORE)[1],) * 2)
    before = process_state()
    with restored_afterwards():
        os.environ["CPOD_HOME"] = str(tmp_path)
        os.chdir(tmp_path)
        csv.field_size_limit(7)
        signal.signal(signal.SIGTERM, lambda *_: None)
        harden()
        logs.configure()
        structlog.contextvars.bind_contextvars(worker=1)
        logs.REQUEST_NUMBER.set(7)
        counts.STATUSES[200] += 1
        counts.REQUEST_SECONDS.add(1)
        unchanged = {name for name, value in process_state().items() if value == before[name]}
        assert unchanged <= {"core"}  # A machine may allow no core dumps in the first place.
    assert process_state() == before


def test_a_seed_fixes_the_order_of_any_selection_and_keeps_each_file_together():
    def collected(seed, *files):
        command = [sys.executable, "-m", "pytest", "--collect-only", "-q", f"--shuffle={seed}", *files]
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True, timeout=150)
        assert f"--shuffle={seed}" in done.stdout
        return [line for line in done.stdout.splitlines() if "::" in line]

    files = "tests/policy/test_loading.py", "tests/policy/test_policy_set.py"
    both, alone, reseeded = collected(1, *files), collected(1, files[0]), collected(2, files[0])
    assert alone in (both[: len(alone)], both[-len(alone) :])
    assert reseeded != alone and sorted(reseeded) == sorted(alone)


def test_the_list_of_slow_tests_names_none_that_is_gone():
    files = [file.relative_to(ROOT).as_posix() for file in ROOT.glob("tests/**/test_*.py")]
    for entry in SLOW:
        start, _, test = entry.partition("::")
        assert any(file.startswith(start) for file in files), entry
        assert not test or f"def {test}" in (ROOT / start).read_text(), entry
