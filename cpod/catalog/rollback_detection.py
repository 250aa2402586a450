"""Notices when the SQLite catalog is no longer the one that this process opened.

SQLite goes on committing to files that were removed or overwritten, and keys stored there would be lost. So
the files' inodes are watched, and each commit raises a count in the database's header (`user_version`), which
must never go back.
"""

import sqlite3
from contextlib import closing
from pathlib import Path
from typing import cast

from sqlalchemy import Connection

from cpod.catalog.errors import catalog_unavailable
from cpod.errors import Unavailable

_COUNT_MODULUS = 2**31  # The header has room for no more, so the count wraps around.


class RollbackDetector:
    """Begins and commits transactions, and raises Unavailable if the files were removed or rolled back."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._wal_file = file.with_name(f"{file.name}-wal")
        self.reset()
        self.check_files()

    def reset(self) -> None:
        """Forgets what it has seen. Call it once no connection is open, when the files are free to change."""
        self._inodes: dict[Path, int] = {}
        self._modified = 0  # When the main file was last written, in nanoseconds.
        # The last counts seen in the main file alone and in a transaction, or None before the first look.
        self._checkpointed: int | None = None
        self._committed: int | None = None
        self._is_rolled_back = False

    def check_files(self) -> None:
        """Raises Unavailable if a file was removed, replaced, or overwritten by an older copy."""
        modified = self._check_inode(self._file)
        if self._wal_file in self._inodes:
            self._check_inode(self._wal_file)
        if modified != self._modified:
            self._check_main_file(modified)
        self._refuse_if_older()

    def begin(self, db: Connection, statement: str) -> int:
        """Starts a transaction, and returns the count of commits that it sees."""
        known = self._committed
        db.begin()
        _run(db, statement)
        count: int = _run(db, "PRAGMA user_version").fetchone()[0]
        self._compare_counts(count, known)
        self._refuse_if_older()
        self._committed = count
        if self._wal_file not in self._inodes:
            self._check_inode(self._wal_file)
        return count

    def commit(self, db: Connection, count: int) -> None:
        """Commits with the count from `begin` raised by one, and checks that the files are still in place."""
        count = (count + 1) % _COUNT_MODULUS
        _run(db, f"PRAGMA user_version = {count}")
        db.commit()
        self._committed = count
        self.check_files()

    def _check_inode(self, file: Path) -> int:
        """Checks that the file is the one first seen at its path, and returns when it was last written."""
        try:
            status = file.stat()
        except OSError:
            raise Unavailable(f"There is no catalog at {file}. Put it back, or restore it.") from None
        if self._inodes.setdefault(file, status.st_ino) != status.st_ino:
            raise Unavailable(f"The catalog at {file} was replaced. Restart cpod to use the new one.")
        return status.st_mtime_ns

    def _check_main_file(self, modified: int) -> None:
        """Checks that the main file was changed by a checkpoint, and not overwritten by an older copy.

        It reads that file alone, because the write-ahead log and SQLite's caches would hide an older copy.
        """
        known = self._checkpointed
        try:
            # Through SQLite, because closing a descriptor of our own would drop this process's locks.
            with closing(
                sqlite3.connect(f"{self._file.as_uri()}?mode=ro&immutable=1", uri=True)
            ) as main_file:
                count = main_file.execute("PRAGMA user_version").fetchone()[0]
        except sqlite3.DatabaseError:
            return  # Halfway through being written. The next check looks again.
        self._compare_counts(count, known)
        self._checkpointed, self._modified = count, modified

    def _compare_counts(self, count: int, known: int | None) -> None:
        """Notes a rollback if `count` is behind `known`, allowing for the count wrapping around."""
        if known is not None and (count - known) % _COUNT_MODULUS > _COUNT_MODULUS // 2:
            self._is_rolled_back = True

    def _refuse_if_older(self) -> None:
        if self._is_rolled_back:
            raise Unavailable(f"The catalog at {self._file} was overwritten by an older copy. Restart cpod.")


def _run(db: Connection, statement: str) -> sqlite3.Cursor:
    """Runs a statement directly on the driver, since SQLAlchemy's overhead would slow every transaction."""
    try:
        return cast(sqlite3.Connection, db.connection.dbapi_connection).execute(statement)
    except (sqlite3.DatabaseError, sqlite3.InterfaceError) as error:
        raise catalog_unavailable(error) from None
