"""Notices when the SQLite catalog is no longer the one that this process opened.

SQLite goes on committing to files that were removed or overwritten, and keys stored there would be lost.
So the files' inodes are watched, and each commit raises a count in the header that must never go back.
"""

import sqlite3
from contextlib import closing
from pathlib import Path
from typing import cast

from sqlalchemy import Connection

from cpod.catalog.errors import catalog_unavailable
from cpod.errors import Unavailable

_COUNTS = 2**31  # The header has room for no more, so the count wraps around.


class RollbackDetector:
    def __init__(self, file: Path) -> None:
        self._file = file
        self._log = file.with_name(f"{file.name}-wal")
        self.reset()
        self.check_files()

    def reset(self) -> None:
        """With no connection open, the files may change as they like."""
        self._inodes: dict[Path, int] = {}
        self._modified = 0
        self._checkpointed: int | None = None
        self._committed: int | None = None
        self._went_back = False

    def check_files(self) -> None:
        modified = self._check_inode(self._file)
        if self._log in self._inodes:
            self._check_inode(self._log)
        if modified != self._modified:
            self._check_main_file(modified)
        self._refuse_if_older()

    def begin(self, db: Connection, statement: str) -> int:
        """Starts a transaction, and returns the count of commits that it sees."""
        known = self._committed
        db.begin()
        _run(db, statement)
        count: int = _run(db, "PRAGMA user_version").fetchone()[0]
        self._note(count, known)
        self._refuse_if_older()
        self._committed = count
        if self._log not in self._inodes:
            self._check_inode(self._log)
        return count

    def commit(self, db: Connection, count: int) -> None:
        count = (count + 1) % _COUNTS
        _run(db, f"PRAGMA user_version = {count}")
        db.commit()
        self._committed = count
        self.check_files()

    def _check_inode(self, file: Path) -> int:
        """Returns when the file was last written."""
        try:
            status = file.stat()
        except OSError:
            raise Unavailable(f"There is no catalog at {file}. Put it back, or restore it.") from None
        if self._inodes.setdefault(file, status.st_ino) != status.st_ino:
            raise Unavailable(f"The catalog at {file} was replaced. Restart cpod to use the new one.")
        return status.st_mtime_ns

    def _check_main_file(self, modified: int) -> None:
        """Tells a checkpoint from an older copy, which the log and SQLite's caches would hide."""
        known = self._checkpointed
        try:
            # Through SQLite, because closing a descriptor of our own would drop this process's locks.
            with closing(sqlite3.connect(f"{self._file.as_uri()}?mode=ro&immutable=1", uri=True)) as alone:
                count = alone.execute("PRAGMA user_version").fetchone()[0]
        except sqlite3.DatabaseError:
            return  # Halfway through being written. The next check looks again.
        self._note(count, known)
        self._checkpointed, self._modified = count, modified

    def _note(self, count: int, known: int | None) -> None:
        if known is not None and (count - known) % _COUNTS > _COUNTS // 2:
            self._went_back = True

    def _refuse_if_older(self) -> None:
        if self._went_back:
            raise Unavailable(f"The catalog at {self._file} was overwritten by an older copy. Restart cpod.")


def _run(db: Connection, statement: str) -> sqlite3.Cursor:
    """Straight to the driver, since every transaction pays for these."""
    try:
        return cast(sqlite3.Connection, db.connection.dbapi_connection).execute(statement)
    except (sqlite3.DatabaseError, sqlite3.InterfaceError) as error:
        raise catalog_unavailable(error) from None
