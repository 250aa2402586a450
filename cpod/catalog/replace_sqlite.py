"""Puts another SQLite file in the catalog's place and keeps the one that was there, or retires it."""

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
    """The catalog's count of commits, or None if it is missing or unreadable. Fails if it is in use."""
    with _alone(file) as (_, commits):
        return commits


def replace_file(file: Path, new: Path, commits: int | None) -> Path | None:
    """Returns the folder that now holds the old files. `new` must be closed, and on the same disk."""
    with _alone(file) as (_, commits_now):
        if commits_now != commits:
            raise CatalogChanged
        # A log left beside the new file would be replayed into it.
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
    return Path(tempfile.mkdtemp(prefix=f"replaced-{now().replace(':', '')}-", dir=parent))


@contextmanager
def marked_as_moved(file: Path, commits: int | None, successor: str) -> Iterator[None]:
    """Keeps everyone out during the block. If that succeeds, the file only ever names its successor."""
    with _alone(file) as (db, commits_now):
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
def _alone(file: Path) -> Iterator[tuple[sqlite3.Connection | None, int | None]]:
    """Each connection to a WAL database holds a shared lock, so an exclusive one shows there is none."""
    # SQLite would delete the log of an empty file, and that log may be all that is left.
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
