"""Restoring a backup. Nothing is replaced until the administrator has seen what would be lost.

`stage_restore` unpacks the backup beside the live catalog, gives it the stores' newest keyrings, and
compares it with the stores and with that catalog (restore_checks.py). Suspensions, erasures and revoked
client tokens are carried over into it, so that a restore makes nothing readable again.
`StagedRestore.replace_catalog` then swaps it in.
"""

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
from cpod.admin.backup.source import Source
from cpod.admin.context import AdminContext
from cpod.admin.offsite.destination import is_offsite
from cpod.admin.offsite.kits import STORES_FOLDER
from cpod.admin.policy_rows import list_live_policies
from cpod.audit import witnesses
from cpod.auth import client_tokens
from cpod.catalog import Catalog, approvals, backups, replace_postgres, replace_sqlite
from cpod.catalog.backups import BackupState
from cpod.catalog.claims import now_ms
from cpod.catalog.epochs import current_epoch
from cpod.catalog.errors import CatalogMoved, NoCatalog
from cpod.catalog.pending_keys import assume_pages_used
from cpod.catalog.policies import update_policy
from cpod.config import SQLITE_PREFIX
from cpod.errors import CpodError, Unavailable
from cpod.home import Home
from cpod.stores.cluster import StoreCluster
from cpod_keystore.folder import FolderStore
from cpod_keystore.protocol.store import StoreError

_LOG_BREAKS = (
    "The backup's audit log ends before the part that the recovery kit has. The log would no longer extend "
    "checkpoints made since, and proxies would refuse values until you apply every policy and run "
    "`cpod policy confirm`. Look for a newer backup."
)


@dataclass(frozen=True, slots=True)
class StagedRestore:
    """A backup that has been unpacked and checked, and can replace the live catalog."""

    created_at: str  # When the backup was made.
    findings: RestoreFindings
    _home: Home
    _staged: Path
    _commits: int | None  # The live catalog's count of commits when it was compared. None if there is none.
    _dry_run: bool
    _stores_to_reset: list[str]  # Those whose part of the audit log does not join the backup's.

    @property
    def _has_live_catalog(self) -> bool:
        return self._commits is not None

    def replace_catalog(self, *, force: bool = False) -> Path | None:
        """Replaces the live catalog, unless it has changed since it was compared.

        It returns the folder in which the replaced catalog is kept, if there was one.
        """
        if self._dry_run:
            raise CpodError("A dry run replaces nothing.")
        if self.findings.losses and not force:
            raise CpodError(f"Nothing was replaced. {self.findings.advice}")
        if url := self._home.postgres_url:
            kept = self._replace_postgres(url)
        else:
            kept = replace_sqlite.replace_file(self._home.catalog_file, self._staged, self._commits)
        # Only now does the catalog record the loss, of which these stores have been the only evidence.
        for store in self._stores_to_reset:
            try:
                FolderStore(self._home.path / STORES_FOLDER / store).forget_partial_log()
            except StoreError as error:
                raise Unavailable(f"{store}: {error}. Mend that, and restore the backup again.") from None
        return kept

    def _replace_postgres(self, url: str) -> Path | None:
        kept = None
        if self._has_live_catalog:
            kept = replace_sqlite.folder_for_replaced(self._home.path)
            with AdminContext.open(self._home) as context:
                make_backup(context, kept)
        with Catalog.open(url_of(self._staged)) as restored:
            replace_postgres.replace_contents(url, restored, self._commits)
        return kept


@contextmanager
def stage_restore(home: Home, backup: Path, *, dry_run: bool = False) -> Iterator[StagedRestore]:
    """Unpacks and checks a backup in a temporary folder, which lasts as long as the `with` block.

    Only a dry run may go ahead while proxies run, since they would keep using key pages that the backup
    lacks.
    """
    file = home.catalog_file
    if not dry_run:
        _commits_while_idle(home)  # Fails now, not after the unpacking, if the catalog is in use.
    with tempfile.TemporaryDirectory(prefix=".restoring-", dir=file.parent) as folder:
        staged, findings = Path(folder) / file.name, RestoreFindings()
        url = url_of(staged)
        contents = unpack_backup(home, backup, url)
        with Catalog.open(url) as restored, StoreCluster.open(home) as cluster:
            with restored.read() as db:
                backup_epoch = current_epoch(db)
            restore_checks.adopt_keyrings(AdminContext(home, restored, cluster), findings)
            with restored.read() as db:
                restore_checks.compare_with_stores(db, cluster, findings)
            _migrate_live(home)
            commits = None if dry_run else _commits_while_idle(home)
            has_carried_over = _carry_over_from_live(
                home, restored, findings, contents.created_at, backup_epoch
            )
            with restored.write() as db:
                approvals.remove_all_requests(db)  # These requests may have been rejected since the backup.
                if not has_carried_over:
                    _revoke_all_client_tokens(db, cluster, findings)
                    assume_pages_used(db, now_ms() + round(home.config.settle_seconds * 1000))
                may_lack_keys = not has_carried_over or bool(findings.losses)
                for policy in list_live_policies(db):
                    update_policy(db, policy.id, restored_epoch=current_epoch(db) if may_lack_keys else None)
            if stores_to_reset := witnesses.break_with_recovered_stores(restored, cluster):
                findings.losses.append(_LOG_BREAKS)
            restore_checks.check_policies(restored, cluster, findings)
        yield StagedRestore(contents.created_at, findings, home, staged, commits, dry_run, stores_to_reset)


@contextmanager
def stage_from_source(home: Home, source: Source, *, dry_run: bool = False) -> Iterator[StagedRestore]:
    """`stage_restore` of the backup that a source names, or else of its newest that is intact."""
    with source.newest_backup(home) as chosen, stage_restore(home, chosen.file, dry_run=dry_run) as staged:
        staged.findings.losses.extend(
            f"The newer backup {name} is damaged or forged. What only it has would be lost."
            for name in chosen.damaged
        )
        with Catalog.open(url_of(staged._staged)) as restored, restored.write() as db:
            backups.add_backups(db, chosen.damaged, BackupState.SUPERSEDED)
            if source.place == home.config.backups and is_offsite(home):
                backups.set_state(db, chosen.name, BackupState.OFFSITE)
            known = backups.list_backups(db)
        if others := [name for name in chosen.beside if name.side and str(name) not in known]:
            staged.findings.notes.append(
                f"Another copy of the catalog made {others[-1]}. Add what it has with `cpod restore --merge`."
            )
        yield staged


def url_of(file: Path) -> str:
    """The URL of a SQLite catalog in this file."""
    return SQLITE_PREFIX + quote(str(file))


def _commits_while_idle(home: Home) -> int | None:
    """The live catalog's count of commits, or None if there is none. Raises if it is in use."""
    if home.postgres_url:
        return replace_postgres.commits_while_idle(home.postgres_url)
    return replace_sqlite.commits_while_idle(home.catalog_file)


def _revoke_all_client_tokens(db: Connection, cluster: StoreCluster, findings: RestoreFindings) -> None:
    """Revokes the backup's client tokens. Without the live catalog, nothing says which are still valid."""
    if live := client_tokens.live_clients(db, cluster.public_key):
        for client in live:
            client_tokens.revoke_client_tokens(db, cluster, client.id)
        findings.notes.append(
            f"Client tokens that may have been revoked since, and so are now: {len(live)}. "
            "Make new ones with `cpod token create`."
        )


def _migrate_live(home: Home) -> None:
    """Opens the live catalog once, so that a migration does not count as a change made meanwhile."""
    with suppress(CpodError):
        _open_live(home).close()


def _open_live(home: Home) -> Catalog:
    if not home.postgres_url and home.catalog_file.exists() and not home.catalog_file.stat().st_size:
        raise CpodError("The catalog is empty.")  # Opening it would discard SQLite's write-ahead log.
    return Catalog.open(home.catalog_url)


def _carry_over_from_live(
    home: Home, restored: Catalog, findings: RestoreFindings, since: str, backup_epoch: int
) -> bool:
    """Carries over what the live catalog has hidden since the backup. False if it is missing or damaged."""
    carried = RestoreFindings()
    try:
        with _open_live(home) as live, live.read() as old, restored.write() as new:
            restore_checks.carry_over(old, new, backup_epoch, carried)
    except (CpodError, ValueError) as error:
        # A catalog that has moved or is out of reach is not lost, and what it has hidden must stay hidden.
        if isinstance(error, CatalogMoved) or (home.postgres_url and not isinstance(error, NoCatalog)):
            raise
        findings.notes.append(
            "The present catalog is missing or damaged, so cpod cannot tell what has changed since "
            f"{since}. Before serving, repeat any later `policy apply` and `suspend`, and any `erase` that "
            "was not final. Values written since may be unreadable."
        )
        findings.losses += carried.losses
        return False
    findings.notes += carried.notes
    findings.losses += carried.losses
    return True
