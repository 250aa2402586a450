"""What every process of a store or of cpod does before it touches a key."""

import ctypes
import os
import resource
import sys

_PR_SET_DUMPABLE = 4


def harden() -> None:
    """Turns off core dumps, and keeps other users from reading new files. Raises OSError if it cannot."""
    os.umask(0o077)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    # Linux ignores that limit when it pipes dumps to a program, as it does under systemd.
    if sys.platform == "linux" and ctypes.CDLL(None, use_errno=True).prctl(_PR_SET_DUMPABLE, 0, 0, 0, 0):
        raise OSError(f"core dumps cannot be turned off ({os.strerror(ctypes.get_errno())})")
