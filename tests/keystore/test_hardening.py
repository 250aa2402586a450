import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="prctl is Linux's")

IMPORTS = "import ctypes, os, resource, types; from cpod_keystore.hardening import harden\n"


def run(code):
    """In a process of its own, since hardening cannot be undone."""
    return subprocess.run([sys.executable, "-c", IMPORTS + code], capture_output=True, text=True, timeout=60)


def test_a_hardened_process_dumps_no_core_and_makes_private_files():
    get_dumpable = "ctypes.CDLL(None).prctl(3, 0, 0, 0, 0)"
    done = run(f"harden(); print({get_dumpable}, resource.getrlimit(resource.RLIMIT_CORE), oct(os.umask(0)))")
    assert done.stdout == "0 (0, 0) 0o77\n"


def test_a_failed_prctl_is_an_error():
    done = run("ctypes.CDLL = lambda *_, **__: types.SimpleNamespace(prctl=lambda *_: -1); harden()")
    assert "OSError: core dumps cannot be turned off" in done.stderr
