"""Finds out whose process is at the other end of a connection on loopback."""

import os
from contextlib import suppress
from pathlib import Path

_TABLES = ("/proc/net/tcp", "/proc/net/tcp6")


def is_other_user(peer_port: int, own_port: int) -> bool:
    """Whether the peer's socket is neither this user's nor root's. It is false except on Linux."""
    owners, is_known = set(), False
    for table in _TABLES:
        with suppress(OSError):
            for row in map(str.split, Path(table).read_text().splitlines()[1:]):
                _, local, remote, _, _, _, _, owner, _, inode, *_ = row
                is_known = True
                # A socket that its process has closed has no inode, and shows root as its owner.
                if (local[-4:], remote[-4:]) == (f"{peer_port:04X}", f"{own_port:04X}") and inode != "0":
                    owners.add(int(owner))
    return is_known and not (owners and owners <= {0, os.geteuid()})
