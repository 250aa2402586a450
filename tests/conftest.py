"""What applies to every test.

Tests pass in any order: what one changes in its process is put back, and `--shuffle=SEED` shows the rest.
A whole run is quick: RSA keys are pooled, nothing waits for the disk, and the longest files go first.
"""

import gc
import hashlib
import os
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from tests.support import keypool
from tests.support.disk import without_flushes
from tests.support.process_state import restored_afterwards

_WITH_REAL_KEYS = ("tests/crypto/", "tests/cli/test_demo.py")
_WITH_REAL_FLUSHES = (
    "tests/keystore/",
    "tests/test_config.py",
    "tests/test_tls.py",
    "tests/admin/backup/test_restore.py",
)
_LONGEST = (
    "tests/system/faults/test_runs.py",
    "tests/system/deploy/test_topology.py",
    "tests/admin/keyrings/",
    "tests/admin/erasure/",
    "tests/admin/rotation/",
    "tests/org/migration/",
    "tests/auth/sealed/",
    "tests/system/custodians/",
    "tests/admin/backup/",
    "tests/catalog/postgres/",
    "tests/admin/lifecycle/",
    "tests/cli/test_demo.py",
    "tests/proxy/http/test_memory.py",
    "tests/proxy/",
)


def pytest_addoption(parser):
    parser.addoption("--shuffle", metavar="SEED", help="Shuffle the files, and the tests within each file.")


def pytest_configure(config):
    if not hasattr(config, "workerinput"):  # Workers inherit the variable.
        folder = TemporaryDirectory(prefix="key-pool-")
        config.add_cleanup(folder.cleanup)
        os.environ[keypool.VARIABLE] = str(Path(folder.name, "primes"))


def pytest_collection_modifyitems(config, items):
    def rank(item):
        return next((n for n, start in enumerate(_LONGEST) if item.nodeid.startswith(start)), len(_LONGEST))

    def shuffled_place(item):
        # It depends on no other test, so a file that is run alone has the order that it had in the whole run.
        file = item.nodeid.partition("::")[0]
        digests = [hashlib.sha256(f"{seed} {name}".encode()).digest() for name in (file, item.nodeid)]
        return file not in _LONGEST[:2], digests  # Started late, those two would run on alone for minutes.

    if seed := config.getoption("shuffle"):
        items.sort(key=shuffled_place)
    elif hasattr(config, "workerinput"):
        items.sort(key=rank)


def pytest_terminal_summary(terminalreporter, config):
    if seed := config.getoption("shuffle"):
        terminalreporter.write_line(
            f"To repeat this order: `make test SEED={seed}` or `pytest --shuffle={seed}`"
        )


def pytest_collection_finish():
    gc.freeze()  # Modules and test items last for the whole run.


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Not a fixture, as it must cover the fixtures of modules too.

    So a shared fixture cannot set an environment variable or the like for the tests that follow.
    """
    with restored_afterwards(), ExitStack() as patches:
        if not item.nodeid.startswith(_WITH_REAL_KEYS):
            patches.enter_context(keypool.pooled_keys(os.environ[keypool.VARIABLE]))
        if not item.nodeid.startswith(_WITH_REAL_FLUSHES):
            patches.enter_context(without_flushes())
        return (yield)
