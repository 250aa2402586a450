"""Moving a SQLite catalog to PostgreSQL. Wherever the move is cut short, exactly one catalog works."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from cpod.admin.backup.settings_file import with_settings
from cpod.catalog import Catalog, dump, replace_sqlite
from cpod.catalog.errors import CatalogMoved
from cpod.errors import CpodError
from cpod.files.textfile import read_text
from cpod.home import CONFIG_NAME, Home
from cpod_keystore import disk


@dataclass(frozen=True, slots=True)
class MoveResult:
    """The SQLite file that is no longer used, and how many rows were copied from it."""

    old_file: Path
    rows: dict[str, int] | None  # By table. None if an earlier run had copied them.


def move_catalog(home: Home, url: str) -> MoveResult:
    """Copies the catalog to the database at `url`, and points cpod.yaml at it.

    If an earlier run copied the rows and stopped before it changed cpod.yaml, this one does only that.
    """
    if home.postgres_url:
        raise CpodError(
            f"The catalog is in PostgreSQL already, at {home.postgres_url}. For another database, "
            "run `cpod backup`, change `catalog` in cpod.yaml, and run `cpod restore`."
        )
    file = home.path / CONFIG_NAME
    settings = with_settings(read_text(file), {"catalog": url})
    try:
        Catalog.open(home.catalog_url).close()
    except CatalogMoved as moved:
        if moved.url != url:
            raise
        Catalog.open(url).close()
        rows = None
    else:
        rows = _copy_and_mark_as_moved(home, url)
    try:
        disk.write_atomically(file, settings)
    except OSError as error:
        raise CpodError(
            f"The catalog has moved, but {file} cannot be written: {error.strerror}. "
            f"Set `catalog: {url}` in it."
        ) from None
    return MoveResult(home.catalog_file, rows)


def _copy_and_mark_as_moved(home: Home, url: str) -> dict[str, int]:
    """Copies every table to PostgreSQL, and marks the SQLite file as moved.

    The file is locked before the copy is committed, and its mark is committed after it.
    """
    commits = replace_sqlite.commits_while_idle(home.catalog_file)
    with ExitStack() as until_committed, Catalog.first_transaction(url) as target:
        with Catalog.open(home.catalog_url) as old, old.read() as source:
            rows = dump.copy_all(source, target)
        until_committed.enter_context(replace_sqlite.marked_as_moved(home.catalog_file, commits, url))
    return rows
