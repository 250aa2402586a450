"""Disks that can be filled. `fill` begins the fault and `start` ends it."""

import resource
import shutil
import subprocess
from contextlib import contextmanager, suppress

import psutil

from tests.system.faults.processes import wait_for

_ROOMY_BYTES = 8 * 2**30  # Only what is used takes memory.


@contextmanager
def own_disk(folder, list_writers):
    """Puts a folder on a tmpfs, if this user may mount one. Afterwards its files are on the disk again."""
    folder.mkdir(exist_ok=True)
    aside = folder.rename(folder.with_suffix(".aside"))
    folder.mkdir(mode=0o700)
    if not _mount("-t", "tmpfs", "-o", f"size={_ROOMY_BYTES},mode=700", "tmpfs", folder):
        aside.replace(folder)
        yield FileSizeLimit(list_writers)
        return
    try:
        shutil.copytree(aside, folder, dirs_exist_ok=True)
        shutil.rmtree(aside)
        yield Tmpfs(folder)
    finally:
        with suppress(shutil.Error):  # A process that outlived its proxy may be removing files.
            shutil.copytree(folder, aside, dirs_exist_ok=True)
        subprocess.run(["umount", "--lazy", folder], check=True)
        aside.replace(folder)


class Tmpfs:
    """It shrinks to what it holds, so only a deletion makes room."""

    def __init__(self, folder):
        self._folder = folder

    def fill(self):
        # It is refused if a file has grown meanwhile. A size of 0 would mean no limit.
        wait_for(lambda: self._resize(shutil.disk_usage(self._folder).used or 1), "a disk to fill")

    def start(self):
        assert self._resize(_ROOMY_BYTES)

    def _resize(self, size):
        return _mount("-o", f"remount,size={size}", self._folder)


class FileSizeLimit:
    """The processes that use the folder at that moment can write to no file, their logs included."""

    def __init__(self, list_writers):
        self._list_writers, self._limited = list_writers, []

    def fill(self):
        self._limited = self._list_writers()
        self._limit(0)

    def start(self):
        self._limit(resource.getrlimit(resource.RLIMIT_FSIZE)[0])

    def _limit(self, size):
        for process in self._limited:
            with suppress(psutil.NoSuchProcess):
                process.limit_file_size(size)


def _mount(*arguments):
    program = shutil.which("mount")
    return program and subprocess.run([program, *arguments], capture_output=True).returncode == 0
