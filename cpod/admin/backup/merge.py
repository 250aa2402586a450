"""`cpod restore --merge`: adding to the live catalog the keys and values that a backup has and it lacks.

It is the cure for having restored an older backup than the newest. Proxies may keep running. Each page is
added in one commit with all that belongs to it, so a merge that was cut short can be run again.
"""

import tempfile
from dataclasses import dataclass, field
from pathlib import Path

from sqlalchemy import Connection

from cpod.admin.backup.archive import unpack_backup
from cpod.admin.backup.restore import url_of
from cpod.admin.context import AdminContext
from cpod.admin.generations import list_generations, record_generation, rotation_lock
from cpod.admin.keyrings import adopt
from cpod.admin.policy_rows import list_live_policies
from cpod.catalog import Catalog, backups, erasures, keyrings, merge, rotation_rows, rotations
from cpod.catalog.batches import PacedCatalog
from cpod.catalog.policies import (
    PolicyRow,
    get_policy,
    has_pages,
    list_policies,
    remove_generations,
    set_confirmed,
)
from cpod.catalog.rotations import RotationPhase
from cpod.errors import CpodError
from cpod.policy import Policy
from cpod.state.snapshot import manifest_of
from cpod.stores.cluster import StoreCluster

_LOCK_SECONDS = 60


@dataclass(slots=True)
class MergeResult:
    """What a merge has added, or in a dry run would add. The fields are the keys of its `--json`."""

    created_at: str  # When the backup was made.
    pages: int = 0
    bindings: int = 0
    held_tokens: int = 0
    problems: list[str] = field(default_factory=list)  # What the catalog still lacks afterwards, and why.


def merge_backup(context: AdminContext, file: Path, *, dry_run: bool = False) -> MergeResult:
    """Adds whatever the live keys can open. A key of a record that was erased since is erased too."""
    with context.catalog.read() as db:
        live = list_live_policies(db)
    if not dry_run:
        adopt.adopt_where_needed(context, live)
    with tempfile.TemporaryDirectory(prefix=".restoring-", dir=context.home.catalog_file.parent) as folder:
        url = url_of(Path(folder) / "backup.db")
        result = MergeResult(unpack_backup(context.home, file, url).created_at)
        with Catalog.open(url) as unpacked, unpacked.read() as backup:
            with context.catalog.read() as db:
                known = {policy.id: policy for policy in list_policies(db)}
            latest_births = []
            for policy in list_live_policies(backup):
                if policy.id not in known:
                    result.problems.append(
                        f"The catalog lacks policy {policy.name}. Apply it, and merge again."
                    )
                elif not known[policy.id].state.is_ended:
                    birth = _merge_policy(context, backup, policy, result, dry_run=dry_run)
                    latest_births += [] if birth is None else [birth]
            if latest_births and not dry_run:
                with context.catalog.write() as db:
                    merge.add_keyless_requests(db, backup, min(latest_births))
            for policy in () if dry_run else known.values():
                if policy.state.is_ended:
                    _merge_ended_policy(context, backup, policy)
            merged = [] if result.problems else backups.list_backups(backup)
    if not dry_run:
        with context.change() as db:
            backups.add_backups(db, merged, backups.BackupState.SUPERSEDED)
            erasures.announce_change(db)
    return result


def _merge_policy(
    context: AdminContext, backup: Connection, in_backup: PolicyRow, result: MergeResult, *, dry_run: bool
) -> int | None:
    """Returns the latest epoch of birth that it gave a page, or None if the policy cannot be merged."""
    name, catalog = in_backup.name, PacedCatalog(context.catalog)
    with catalog.read() as db:
        if adopt.is_key_gone(context.cluster, manifest_of(get_policy(db, name))):
            result.problems.append(
                f"The catalog's key of policy {name} is destroyed, so it could open nothing. Restore this "
                "backup without --merge."
            )
            return None
    with rotation_lock(context.catalog, in_backup.id, _LOCK_SECONDS) as has_lock:
        with catalog.read() as db:
            policy = get_policy(db, name)
            key_id, unfinished = manifest_of(policy).key_id, rotations.unfinished_rotation(db, policy.id)
            listing = keyrings.read_listing(db, key_id)
            missing = keyrings.survey_pages(db, policy.id, key_id, listing).missing
            in_catalog = {row.id for row in merge.list_pages(db, policy.id)}
        # That rotation would log its erasures as final, though the merge may bring more of their keys.
        if not has_lock or (unfinished and unfinished.phase == RotationPhase.SWITCHED):
            raise CpodError(f"A rotation of policy {name} is not finished. Finish it, and merge again.")
        rows = merge.list_pages(backup, policy.id)
        # Which record has a key is worth knowing even from a copy of its page that no longer opens.
        usable = {
            row.id: row
            for row in rows
            if row.id in in_catalog or row.key_id == key_id or listing.lists(row.id, row.key_id)
        }
        waiting, latest_birth = merge.deferred_by_page(backup, policy.id), 0
        if not dry_run:
            with catalog.write() as db:
                makers = {row.key_id for row in usable.values() if row.id not in in_catalog}
                _add_generations(db, backup, context.cluster, policy, makers)
                latest_birth = merge.prepare(db, backup, policy.id)
        for row in usable.values():
            with catalog.read() if dry_run else catalog.write() as db:
                news = merge.find_news(db, backup, policy.id, row, waiting.get(row.id, ()))
                if not dry_run:
                    merge.add_news(db, backup, news, listing.punctured_keys(row.id), latest_birth)
            result.pages += news.is_new
            result.bindings += len(news.bindings)
            result.held_tokens += len(news.held)
        missing -= usable.keys()
        if not dry_run:
            with catalog.write() as db:
                keyrings.set_missing_pages(db, key_id, len(missing))
    if dead := {row.id for row in rows} - usable.keys():
        result.problems.append(f"Key pages of policy {name} that no live key opens: {len(dead):,}.")
    if missing:
        result.problems.append(adopt.describe_missing_pages(name, len(missing)))
    if _fields(in_backup) - _fields(policy):
        result.problems.append(f"Policy {name} has fields in the backup that it lacks now. Apply it again.")
    return latest_birth


def _add_generations(
    db: Connection, backup: Connection, cluster: StoreCluster, policy: PolicyRow, key_ids: set[str]
) -> None:
    """Adds those of the keys that the catalog lacks. A page refers to the key that made it, however old."""
    recorded = {key.generation: key for key in list_generations(db, cluster, policy)}
    for key in list_generations(backup, cluster, policy):
        rival = recorded.get(key.generation)
        if key.key_id not in key_ids or rival == key:
            continue
        if rival:  # It is from a rotation that lost to one in another copy of the catalog.
            if has_pages(db, rival.key_id):
                raise CpodError(
                    f"The catalog and the backup have different keys as generation {key.generation} of "
                    f"policy {policy.name}. Restore this backup without --merge."
                )
            rotation_rows.remove_generation_rows(db, [rival.key_id])
            remove_generations(db, [rival.key_id])
        record_generation(db, key, is_current=False)
        set_confirmed(db, [key.key_id])  # The keyring's history leaves out only keys that are destroyed.


def _merge_ended_policy(context: AdminContext, backup: Connection, policy: PolicyRow) -> None:
    """Adds its pages and held tokens. No key opens them, but they make its values read as deleted."""
    catalog = PacedCatalog(context.catalog)
    for row in merge.list_pages(backup, policy.id):
        with catalog.write() as db:
            news = merge.find_news(db, backup, policy.id, row, ())
            merge.add_dead_page(db, news, policy.id, manifest_of(policy).key_id)


def _fields(policy: PolicyRow) -> set[str]:
    return {rule.origin for rule in Policy.from_json(policy.document).rules()}
