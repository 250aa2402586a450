"""Restoring a backup. It is unpacked beside the catalog and judged there before anything is replaced."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from sqlalchemy import Connection

from cpod.admin.backup import restore_checks
from cpod.admin.backup.archive import make_backup, unpack_backup
from cpod.admin.backup.restore_checks import RestoreFindings
from cpod.admin.context import AdminContext
from cpod.auth import client_tokens
from cpod.catalog import Catalog, approvals, replace_postgres, replace_sqlite
from cpod.catalog.errors import CatalogMoved, NoCatalog
from cpod.config import SQLITE_PREFIX
from cpod.errors import CpodError
from cpod.home import Home
from cpod.stores.cluster import StoreCluster


@dataclass(frozen=True, slots=True)
class StagedRestore:
    created_at: str
    findings: RestoreFindings
    _home: Home
    _staged: Path
    _commits: int | None
    _dry_run: bool

    def replace_catalog(self, *, force: bool = False) -> Path | None:
        """Returns the folder that keeps the replaced catalog, if there was one."""
        if self._dry_run:
            raise CpodError("A dry run replaces nothing.")
        if self.findings.losses and not force:
            raise CpodError("Nothing was replaced. To restore in spite of these losses, add --force.")
        if url := self._home.postgres_url:
            return self._refill(url)
        return replace_sqlite.replace_file(self._home.catalog_file, self._staged, self._commits)

    def _refill(self, url: str) -> Path | None:
        kept = None
        if self._commits is not None:
            kept = replace_sqlite.folder_for_replaced(self._home.path)
            with AdminContext.open(self._home) as context:
                make_backup(context, kept)
        with Catalog.open(_url_of(self._staged)) as restored:
            replace_postgres.replace_contents(url, restored, self._commits)
        return kept


@contextmanager
def stage_restore(home: Home, backup: Path, *, dry_run: bool = False) -> Iterator[StagedRestore]:
    """Only a dry run may go on while proxies run: they would keep using pages that the backup lacks."""
    file = home.catalog_file
    if not dry_run:
        _commits_while_idle(home)
    with tempfile.TemporaryDirectory(prefix=".restoring-", dir=file.parent) as folder:
        staged, found = Path(folder) / file.name, RestoreFindings()
        url = _url_of(staged)
        contents = unpack_backup(home, backup, url)
        with Catalog.open(url) as restored, StoreCluster.open(home) as cluster:
            with restored.read() as db:
                restore_checks.compare_with_stores(db, cluster, found)
            _open_once(home)
            commits = None if dry_run else _commits_while_idle(home)
            is_compared = _compare_with_live(home, restored, found, contents.created_at)
            with restored.write() as db:
                approvals.remove_all(db)  # They may have been rejected since.
                if not is_compared:
                    _revoke_tokens(db, cluster, found)
        yield StagedRestore(contents.created_at, found, home, staged, commits, dry_run)


def _url_of(file: Path) -> str:
    return SQLITE_PREFIX + quote(str(file))


def _commits_while_idle(home: Home) -> int | None:
    if home.postgres_url:
        return replace_postgres.commits_while_idle(home.postgres_url)
    return replace_sqlite.commits_while_idle(home.catalog_file)


def _revoke_tokens(db: Connection, cluster: StoreCluster, found: RestoreFindings) -> None:
    """Nothing says which of the backup's tokens have been revoked since."""
    if live := client_tokens.live_clients(db, cluster.public_key):
        for client in live:
            client_tokens.revoke_client_tokens(db, cluster, client.id)
        found.notes.append(
            f"Client tokens that may have been revoked since, and so are now: {len(live)}. "
            "Make new ones with `cpod token create`."
        )


def _open_once(home: Home) -> None:
    """Opening may migrate, which must not count as a change made meanwhile."""
    with suppress(CpodError):
        _open_live(home).close()


def _open_live(home: Home) -> Catalog:
    if not home.postgres_url and home.catalog_file.exists() and not home.catalog_file.stat().st_size:
        raise CpodError("The catalog is empty.")  # Opening it would discard its log.
    return Catalog.open(home.catalog_url)


def _compare_with_live(home: Home, restored: Catalog, found: RestoreFindings, since: str) -> bool:
    compared = RestoreFindings()
    try:
        with _open_live(home) as live, live.read() as old, restored.write() as new:
            restore_checks.carry_over(old, new, compared)
    except (CpodError, ValueError) as error:
        # A catalog that is elsewhere, or out of reach, is not lost: what it has closed must stay closed.
        if isinstance(error, CatalogMoved) or (home.postgres_url and not isinstance(error, NoCatalog)):
            raise
        found.notes.append(
            f"The present catalog is missing or damaged, so cpod cannot tell what has changed since {since}. "
            "Before serving, repeat any later `policy apply`, `suspend` and `erase`. "
            "Values written since may be unreadable."
        )
        found.losses += compared.losses
        return False
    found.notes += compared.notes
    found.losses += compared.losses
    return True
