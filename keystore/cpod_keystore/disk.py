"""Durable writes, locks and overwriting, for the store and for cpod."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import BinaryIO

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


def locked(folder: Path, seconds: float = 60) -> AbstractContextManager[None]:
    """Excludes other threads and processes from a folder, or raises TimeoutError after `seconds`.

    The lock is on the folder itself, so it needs no lock file. It is not reentrant.
    """
    return _locked(folder, os.O_RDONLY | os.O_DIRECTORY, seconds)


def locked_file(file: Path, seconds: float) -> AbstractContextManager[None]:
    """Like `locked`, for a file that the caller need only be able to read."""
    return _locked(file, os.O_RDONLY, seconds)


@contextmanager
def _locked(path: Path, flags: int, seconds: float) -> Iterator[None]:
    with _opened(path, flags) as descriptor:
        # A blocking flock has no time limit, and the process that has the lock may be frozen.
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
    """Makes the creation, renaming or removal of the folder's files durable."""
    with _opened(folder, os.O_RDONLY | os.O_DIRECTORY) as descriptor:
        os.fsync(descriptor)


def read_secret(path: Path, limit: int) -> bytes:
    """Reads at most `limit` bytes, and never through a symbolic link."""
    with _opened(path, os.O_RDONLY | os.O_NOFOLLOW) as descriptor:
        return os.read(descriptor, limit)


def write_secret(path: Path, content: bytes) -> None:
    """Writes durably under the final name, so that no temporary copy can be left behind."""
    with _opened(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW) as descriptor:
        _write_and_read_back(descriptor, content)
    sync_folder(path.parent)


@contextmanager
def replacing(path: Path, *, durable: bool = True) -> Iterator[BinaryIO]:
    """Yields a temporary file, which takes the place of `path` if the block ends without an error.

    Only the owner can read the file. A crash leaves the old content or the new, and perhaps the temporary
    file, whose name starts with a dot. So a secret that must be destroyed later goes through `write_secret`.
    With `durable=False` nothing is synced, and a power cut may lose or tear the new content.
    """
    # The name is random, so that two writers of one path need no lock.
    temporary = path.with_name(f".{path.name}.{os.urandom(4).hex()}")
    file = open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))  # noqa: SIM115
    try:
        with file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        temporary.replace(path)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise
    if durable:
        sync_folder(path.parent)


def write_atomically(path: Path, text: str, *, durable: bool = True) -> None:
    """Writes or replaces a text file whole or not at all, in the way of `replacing`."""
    with replacing(path, durable=durable) as file:
        file.write(text.encode())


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
    """Makes an Ed25519 key and saves it, unencrypted, in a file that must not exist yet."""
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
