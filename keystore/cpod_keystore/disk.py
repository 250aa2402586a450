"""Durable writes, locks and overwriting."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

_RETRY_SECONDS = 0.002


@contextmanager
def _opened(path: Path, flags: int) -> Iterator[int]:
    descriptor = os.open(path, flags, 0o600)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def locked(folder: Path, seconds: float = 60) -> Iterator[None]:
    """Excludes other threads and processes. The lock is on the folder, so it needs no file."""
    with _opened(folder, os.O_RDONLY | os.O_DIRECTORY) as descriptor:
        # A blocking flock has no time limit, and the lock's holder may be frozen.
        deadline = time.monotonic() + seconds
        while True:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise TimeoutError(f"another process has kept it locked for {seconds:g} s") from None
                time.sleep(_RETRY_SECONDS)
        yield


def sync_folder(folder: Path) -> None:
    with _opened(folder, os.O_RDONLY | os.O_DIRECTORY) as descriptor:
        os.fsync(descriptor)


def read_secret(path: Path, limit: int) -> bytes:
    with _opened(path, os.O_RDONLY | os.O_NOFOLLOW) as descriptor:
        return os.read(descriptor, limit)


def write_secret(path: Path, content: bytes) -> None:
    """Writes durably under the final name, so that no temporary copy can be left behind."""
    with _opened(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW) as descriptor:
        _write_and_read_back(descriptor, content)
    sync_folder(path.parent)


def write_atomically(path: Path, text: str, *, durable: bool = True) -> None:
    """Replaces a file whole or not at all. Not for secrets. The caller holds a lock."""
    draft = path.with_name(path.name + ".new")
    with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        file.write(text.encode())
        if durable:
            file.flush()
            os.fsync(file.fileno())
    draft.replace(path)
    if durable:
        sync_folder(path.parent)


def overwrite(path: Path) -> None:
    """Overwrites every bit in place with ones, then random bits, then zeros."""
    with _opened(path, os.O_RDWR | os.O_NOFOLLOW) as descriptor:
        size = os.fstat(descriptor).st_size
        for pattern in (b"\xff" * size, os.urandom(size), bytes(size)):
            _write_and_read_back(descriptor, pattern)


def _write_and_read_back(descriptor: int, content: bytes) -> None:
    os.pwrite(descriptor, content, 0)
    os.fsync(descriptor)
    if hasattr(os, "posix_fadvise"):
        # Otherwise the read would be answered from the page cache.
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    if os.pread(descriptor, len(content) + 1, 0) != content:
        raise OSError("what was read back differs from what was written")


def create_signing_key(path: Path) -> Ed25519PrivateKey:
    key = Ed25519PrivateKey.generate()
    pem = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    path.touch(mode=0o600, exist_ok=False)
    write_secret(path, pem)
    return key


def load_signing_key(path: Path) -> Ed25519PrivateKey:
    try:
        key = serialization.load_pem_private_key(path.read_bytes(), password=None)
    except (ValueError, TypeError):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise OSError(f"{path} is not an Ed25519 private key")
    return key
