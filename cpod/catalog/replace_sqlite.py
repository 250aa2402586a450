"""Replaces a SQLite catalog's file in a restore, or marks it as moved to PostgreSQL.

The caller first gets the number of commits from `commits_while_idle`, and passes it back as `commits`. If
there has been a commit in between, CatalogChanged is raised and nothing is replaced.
"""

import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from cpod.catalog.database import MOVED_PREFIX
from cpod.catalog.errors import CatalogChanged, CatalogInUse, catalog_unavailable
from cpod_keystore import disk
from cpod_keystore.protocol.statements import now

_BUSY_SECONDS = 1


def commits_while_idle(file: Path) -> int | None:
    """Returns the number of commits, or None if the file is missing or unreadable. Raises CatalogInUse."""
    with _locked_exclusively(file) as (_, commits):
        return commits


def replace_file(file: Path, new: Path, commits: int | None) -> Path | None:
    """Moves `new` to the place of `file`. `new` must be closed, and on the same disk.

    Returns the folder in which the old files are kept, or None if there were none.
    """
    with _locked_exclusively(file) as (_, commits_now):
        if commits_now != commits:
            raise CatalogChanged
        # A write-ahead log left beside the new file would be replayed into it.
        old = [part for end in ("", "-wal", "-shm") if (part := file.with_name(file.name + end)).exists()]
        kept = None
        if old:
            kept = folder_for_replaced(file.parent)
            for part in old:
                part.rename(kept / part.name)
            disk.sync_folder(kept)
            disk.sync_folder(file.parent)
        new.rename(file)
        disk.sync_folder(file.parent)
    return kept


def folder_for_replaced(parent: Path) -> Path:
    """Creates a folder, named after the current time, in which to keep a replaced catalog."""
    return Path(tempfile.mkdtemp(prefix=f"replaced-{now().replace(':', '')}-", dir=parent))


@contextmanager
def marked_as_moved(file: Path, commits: int | None, successor: str) -> Iterator[None]:
    """Locks the catalog during the block, and marks it as moved to the URL `successor` if the block succeeds.

    From then on, opening the file raises CatalogMoved.
    """
    with _locked_exclusively(file) as (db, commits_now):
        if db is None or commits_now != commits:
            raise CatalogChanged
        try:
            db.execute("PRAGMA secure_delete=ON")
            db.execute("DELETE FROM jwt_keys")
            db.execute("UPDATE alembic_version SET version_num = ?", [MOVED_PREFIX + successor])
            yield
            db.execute("COMMIT")
        except sqlite3.Error as error:
            raise catalog_unavailable(error) from None


@contextmanager
def _locked_exclusively(file: Path) -> Iterator[tuple[sqlite3.Connection | None, int | None]]:
    """Yields the only connection to the file and its number of commits. Raises CatalogInUse.

    Each connection to a WAL database has a shared lock, so getting an exclusive one shows that there is no
    other. The connection is None if the file is missing or empty, and the number is None if it cannot be
    read.
    """
    # SQLite would delete the write-ahead log of an empty file, and that log may be all that is left.
    if not file.exists() or not file.stat().st_size:
        yield None, None
        return
    uri = f"{file.as_uri()}?mode=rw"
    with closing(sqlite3.connect(uri, uri=True, timeout=_BUSY_SECONDS, isolation_level=None)) as db:
        try:
            db.execute("PRAGMA locking_mode=EXCLUSIVE")
            db.execute("BEGIN EXCLUSIVE")
            commits = db.execute("PRAGMA user_version").fetchone()[0]
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorname.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
                raise CatalogInUse from None
            commits = None
        yield db, commits
