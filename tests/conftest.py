"""What makes a whole run quick: pooled RSA keys, no waiting for the disk, and the longest files first."""

import gc
import os
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from tests.support import keypool
from tests.support.disk import without_flushes

_WITH_REAL_KEYS = ("tests/crypto/", "tests/cli/test_demo.py")
_WITH_REAL_FLUSHES = ("tests/keystore/", "tests/test_config.py", "tests/test_tls.py", "tests/admin/backup/")
_LONGEST = (
    "tests/system/faults/test_runs.py",
    "tests/system/deploy/test_topology.py",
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


def pytest_configure(config):
    if not hasattr(config, "workerinput"):  # Workers inherit the variable.
        folder = TemporaryDirectory(prefix="key-pool-")
        config.add_cleanup(folder.cleanup)
        os.environ[keypool.VARIABLE] = str(Path(folder.name, "primes"))


def pytest_collection_modifyitems(config, items):
    def rank(item):
        return next((n for n, start in enumerate(_LONGEST) if item.nodeid.startswith(start)), len(_LONGEST))

    if hasattr(config, "workerinput"):
        items.sort(key=rank)


def pytest_collection_finish():
    gc.freeze()  # Modules and test items last for the whole run.


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Not a fixture, as it must cover the fixtures of modules too."""
    with ExitStack() as patches:
        if not item.nodeid.startswith(_WITH_REAL_KEYS):
            patches.enter_context(keypool.pooled_keys(os.environ[keypool.VARIABLE]))
        if not item.nodeid.startswith(_WITH_REAL_FLUSHES):
            patches.enter_context(without_flushes())
        return (yield)
