"""Copies of a store's folder: which files one needs, putting one back, and telling that a folder is one."""

import re
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal

from cpod_keystore import archive, disk, witness
from cpod_keystore.protocol.statements import Count, Document, Label, MalformedDocument
from cpod_keystore.protocol.store import StoreError

_DEFAULT_LEASE_SECONDS = 5  # A proxy's, for a copy that was made before any lease.
_REQUIRED = {"store.json", "signing.key", "rosters.json", "witness.db"}
_COPIED = re.compile(
    r"(store|rosters|origin)\.json|signing\.key|witness\.db|archived\.ids"
    r"|keys/[0-9a-f]{64}\.(manifest|fragment|holders|roster|order|receipt|span|lifted)"
    r"|keyrings/[0-9a-f]{64}/[0-9a-f]{64}\.(header|content)"
    r"|policies/[0-9a-f]{64}|deadlines/[0-9TZ:-]{20}_[0-9a-f]{64}"
)


@contextmanager
def new_folder(folder: Path) -> Iterator[Path]:
    """Yields an empty store's folder, which gets the name `folder` if the block ends without an error."""
    if folder.exists():
        raise StoreError(f"{folder} already exists")
    temporary = folder.with_name(f".{folder.name}.new")
    shutil.rmtree(temporary, ignore_errors=True)
    try:
        for name in ("", "keys", "leases", "policies", "deadlines"):
            (temporary / name).mkdir(mode=0o700)
        yield temporary
        temporary.rename(folder)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)
    disk.sync_folder(folder.parent)


def read_files(folder: Path) -> dict[str, bytes]:
    """The files that a copy needs, by their paths in the folder. The caller has the store's lock."""
    names = (file.relative_to(folder).as_posix() for file in sorted(folder.rglob("*")))
    files = {witness.FILE: witness.Witness(folder).copy()}
    with suppress(OSError):  # A damaged archive must not keep the fragments from being copied.
        if ids := archive.Archive(folder / archive.FILE).copy_ids():
            files[archive.IDS_FILE] = ids
    files |= {
        name: (folder / name).read_bytes() for name in names if _COPIED.fullmatch(name) and name not in files
    }
    if missing := _REQUIRED - files.keys():
        raise StoreError(f"its folder lacks {min(missing)}")
    return files


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Makes a store's folder from what `read_files` returned, whole or not at all."""
    if not (files.keys() >= _REQUIRED and all(map(_COPIED.fullmatch, files))):
        raise StoreError("these files are not a copy of a store's folder")
    with new_folder(folder) as temporary:
        for name, content in files.items():
            for parent in reversed(Path(name).parents):
                if not (temporary / parent).exists():
                    (temporary / parent).mkdir(mode=0o700)
                    disk.sync_folder((temporary / parent).parent)
            disk.write_secret(temporary / name, content)


def stamp_of(folder: Path) -> str:
    """A text that differs in every copy of the folder: no tool can copy an inode's time of change."""
    status = (folder / "signing.key").stat()
    return f"{status.st_ino}-{status.st_ctime_ns}"


class _OriginRecord(Document):
    type: Literal["cpod/origin/v1"] = "cpod/origin/v1"
    stamp: Label
    longest_lease: Count


class Origin:
    """What a store needs in order to allow for the leases that it granted after a copy was made.

    Only a store that may be copied has the file. Callers have the store's lock.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._file = folder, folder / "origin.json"

    def create(self) -> None:
        self._write(_OriginRecord(stamp=stamp_of(self._folder), longest_lease=_DEFAULT_LEASE_SECONDS))

    def note_lease(self, seconds: int) -> None:
        if seconds > _DEFAULT_LEASE_SECONDS and seconds > (record := self._read()).longest_lease:
            self._write(record.model_copy(update={"longest_lease": seconds}))

    def forgotten_lease_remaining(self) -> float:
        """Seconds until a lease that was granted just before this copy was put in place has ended."""
        record = self._read()
        if record.stamp == stamp_of(self._folder):
            return 0.0
        age = time.time() - (self._folder / "signing.key").stat().st_ctime
        return max(0.0, record.longest_lease - max(0.0, age))

    def _read(self) -> _OriginRecord:
        with suppress(FileNotFoundError, MalformedDocument):
            return _OriginRecord.from_json(self._file.read_bytes())
        return _OriginRecord(stamp="unknown", longest_lease=_DEFAULT_LEASE_SECONDS)

    def _write(self, record: _OriginRecord) -> None:
        disk.write_atomically(self._file, record.to_json())
