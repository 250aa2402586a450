"""Recovering a lost home in an empty folder, from the newest kit and the newest backup.

All of it is built and checked in a temporary folder. The files are then moved into place, cpod.yaml last. A
catalog that has outlived the home, as one in PostgreSQL may, is used as it is.
"""

import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

from cpod.admin.backup import archive, restore_checks
from cpod.admin.backup.restore import StagedRestore, stage_from_source
from cpod.admin.backup.restore_checks import RestoreFindings
from cpod.admin.backup.settings_file import with_settings
from cpod.admin.backup.source import Source, find_newest_kit, open_older_kits
from cpod.admin.generations import list_generations
from cpod.admin.lifecycle.destruction import logged_receipts
from cpod.admin.offsite import kit_format, kits, lost_fragments
from cpod.admin.offsite.destination import open_destination
from cpod.admin.offsite.kit_format import Kit, KitName
from cpod.admin.offsite.recovery_key import RecoveryKey
from cpod.admin.policy_rows import list_live_policies, newest_schedule
from cpod.audit.receipts import find_signers
from cpod.catalog import Catalog
from cpod.catalog.errors import NoCatalog
from cpod.catalog.policies import list_policies
from cpod.config import Config
from cpod.errors import CpodError, Unavailable
from cpod.home import CONFIG_NAME, Home
from cpod.state.snapshot import manifest_of
from cpod.stores.cluster import StoreCluster
from cpod.stores.identity import DeploymentIdentity
from cpod_keystore import disk
from cpod_keystore.folder import FolderStore

_STAGE = ".recovering"
_MOVING = ".moving"  # In the stage: the names that are being moved out of it.


@dataclass(frozen=True, slots=True)
class StagedRecovery:
    """A home that has been rebuilt and checked, and can be put in place."""

    kit_created_at: str
    findings: RestoreFindings
    catalog: StagedRestore | None  # None if the catalog has survived.
    _stage: Path
    _dry_run: bool = field(repr=False)

    def put_in_place(self, *, force: bool = False) -> None:
        if self._dry_run:
            raise CpodError("A dry run restores nothing.")
        if self.findings.losses and not force:
            raise CpodError(f"Nothing was restored. {self.findings.advice}")
        if self.catalog:
            self.catalog.replace_catalog(force=True)
        path = self._stage.parent
        names = [part.name for part in self._stage.glob("[!.]*") if part.name != CONFIG_NAME]
        _refuse_existing(path, names)
        disk.write_atomically(self._stage / _MOVING, "\n".join(names))
        for name in (*names, CONFIG_NAME):
            (self._stage / name).rename(path / name)
            disk.sync_folder(path)


@contextmanager
def stage_recovery(
    path: Path,
    source: Source,
    ask_for_key: Callable[[], RecoveryKey],
    *,
    catalog_url: str | None = None,
    dry_run: bool = False,
) -> Iterator[StagedRecovery]:
    """Rebuilds the home that belongs at `path`, for as long as the `with` block lasts.

    `catalog_url` takes the place of the kit's `catalog` setting.
    """
    findings = RestoreFindings()
    with ExitStack() as stack:
        stage = stack.enter_context(_staging_folder(path))
        kit, newest_name = _choose_kit(source, ask_for_key, stage, findings)
        home = _unpack_kit(kit, stage, catalog_url, findings)
        # Its next kit must come after any that was passed over.
        kits.save_sent(
            home, kits.SentKit(name=str(newest_name), stores=tuple(kits.list_copyable_stores(home)))
        )
        _refuse_existing(path, ["catalog.db", *(part.name for part in stage.iterdir())])
        restored = None
        if survivor := _open_surviving_catalog(home):
            with survivor:
                _check_surviving_catalog(home, survivor, findings)
                if not dry_run:
                    _repeat_logged_destructions(home, survivor, findings)
        else:
            home.catalog_file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            restored = stack.enter_context(stage_from_source(home, source, dry_run=dry_run))
            findings.killed += restored.findings.killed
            findings.losses += restored.findings.losses
            findings.notes += restored.findings.notes
            findings.lost_policies = restored.findings.lost_policies
            findings.may_be_outage = restored.findings.may_be_outage
        findings.notes += _describe_what_is_not_in_kit(home)
        yield StagedRecovery(kit.contents.created_at, findings, restored, stage, dry_run)


@contextmanager
def _staging_folder(path: Path) -> Iterator[Path]:
    """An empty folder in `path`. What a recovery that was cut short has left there is removed first."""
    is_new, stage = not path.exists(), path / _STAGE
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    with disk.locked(path):
        _clear_stage(stage)
        stage.mkdir(mode=0o700)
        try:
            yield stage
        finally:
            _clear_stage(stage)
            if is_new:
                with suppress(OSError):
                    path.rmdir()


def _clear_stage(stage: Path) -> None:
    if (stage / _MOVING).exists() and (stage / CONFIG_NAME).exists():
        for name in (stage / _MOVING).read_text().splitlines():
            if not (stage / name).exists():
                (stage.parent / name).rename(stage / name)
        (stage / _MOVING).unlink()
    shutil.rmtree(stage, ignore_errors=True)


def _refuse_existing(path: Path, names: list[str]) -> None:
    for name in names:
        if (path / name).exists():
            raise CpodError(
                f"{path} has no {CONFIG_NAME}, but it has {name}. A recovery overwrites nothing. "
                "Choose an empty folder with --home."
            )


def _choose_kit(
    source: Source, ask_for_key: Callable[[], RecoveryKey], scratch: Path, findings: RestoreFindings
) -> tuple[Kit, KitName]:
    """The newest kit that the key opens, and the newest name of any kit.

    It looks in the named backup, beside it, and where the home sent its kits. An older catalog can use a
    newer kit, but an older kit lacks the fragments of newer keys.
    """
    destination, carried = open_destination(source.place), None
    names = destination.names()
    has_kits = bool(kit_format.parse_names(names))
    if name := source.name or (None if has_kits else archive.newest_name(names)):
        with source.fetched(name, scratch) as file:
            carried = archive.read_kit(file)
    if not (carried or has_kits):
        raise CpodError(
            f"{scratch.parent} is not a cpod home, and {source.place} has no recovery kit to make one from. "
            "Check that place, or choose the deployment's home with --home or $CPOD_HOME."
        )
    key = ask_for_key()
    backups_own, destinations = kit_format.open_kit(carried, key) if carried else None, [destination]
    kit, unopened = find_newest_kit(destination, key, backups_own)
    if kit is None:
        raise CpodError(f"The recovery key opens no authentic kit in {source.place}. Check both.")
    usual = Config.from_yaml(kit.files[CONFIG_NAME].decode("utf-8-sig"), CONFIG_NAME).backups
    if usual != source.place and (isinstance(usual, str) or usual.is_absolute()):
        findings.notes.append(f"The home sends its backups to {usual}. `cpod backup --to` changes that.")
        try:
            newest, others = find_newest_kit(open_destination(usual), key, kit)
        except CpodError as error:
            findings.notes.append(f"A newer kit may be there. {error}")
        else:
            kit = newest or kit
            destinations.append(open_destination(usual))
            unopened = [each for each in (*unopened, *others) if each > kit.name]
    if unopened:
        findings.losses.append(
            f"The newer kit {max(unopened)} is damaged, forged or for a newer recovery key. The stores and "
            "keys that only it has would be lost."
        )
    older = [open_older_kits(each, key, kit.name) for each in destinations]
    kit = _add_lost_fragments(kit, chain([backups_own] if backups_own else [], *older), findings)
    return kit, max([kit.name, *unopened])


def _add_lost_fragments(kit: Kit, older: Iterable[Kit], findings: RestoreFindings) -> Kit:
    """The kit, with the fragments that its stores had lost and older kits still have.

    All else stays the newest kit's, so that no later policy, date or operator is forgotten.
    """
    files, lost = dict(kit.files), lost_fragments.list_lost(kit.files)
    for other in older if lost else ():
        taken = lost_fragments.take_from(other.files, lost)
        if found := {each for each in lost if each.path("fragment") in taken}:
            files, lost = files | taken, lost - found
            findings.notes.append(
                f"Fragments that {', '.join(sorted({each.store for each in found}))} had lost are taken "
                f"from the kit of {other.contents.created_at}."
            )
        if not lost:
            break
    return replace(kit, files=files)


def _unpack_kit(kit: Kit, stage: Path, catalog_url: str | None, findings: RestoreFindings) -> Home:
    def write(path: str, content: bytes) -> None:
        for folder in reversed(Path(path).parents):
            (stage / folder).mkdir(mode=0o700, exist_ok=True)
        disk.write_secret(stage / path, content)

    stores: dict[str, dict[str, bytes]] = {}
    for path, content in kit.files.items():
        if path.startswith(f"{kits.STORES_FOLDER}/"):
            _, store, inner = path.split("/", 2)
            stores.setdefault(store, {})[inner] = content
        elif not path.startswith(f"{kits.NAMED_FILES_FOLDER}/"):
            write(path, content)
    (stage / kits.STORES_FOLDER).mkdir(mode=0o700)
    for store, files in stores.items():
        FolderStore.restore(stage / kits.STORES_FOLDER / store, files)
    changes = {"catalog": catalog_url} if catalog_url else {}
    for setting, file in kits.list_named_files(Home.open(stage)).items():
        carried = kit.files.get(f"{kits.NAMED_FILES_FOLDER}/{setting}")
        if carried is not None and not file.exists():
            changes[setting] = f"tls/{setting}.pem"
            write(changes[setting], carried)
            findings.notes.append(f"The file for `{setting}` is not on this machine, so it goes in tls/.")
    if changes:
        text = kit.files[CONFIG_NAME].decode("utf-8-sig")
        disk.write_atomically(stage / CONFIG_NAME, with_settings(text, changes))
    home = Home.open(stage)
    for folder in (*filter(Path.is_dir, stage.iterdir()), stage):
        disk.sync_folder(folder)
    return home


def _open_surviving_catalog(home: Home) -> Catalog | None:
    if not (home.postgres_url or home.catalog_file.exists()):
        return None
    try:
        return Catalog.open(home.catalog_url)
    except NoCatalog:
        return None
    except Unavailable as error:
        raise Unavailable(
            f"{error} If the database has moved or is lost, name another with --catalog."
        ) from None


def _check_surviving_catalog(home: Home, catalog: Catalog, findings: RestoreFindings) -> None:
    """Gives the stores the catalog's dates, and reports keys that they lack. The catalog is not changed."""
    with StoreCluster.open(home) as cluster, catalog.read() as db:
        if not all(cluster.is_authentic(manifest_of(row)) for row in list_policies(db)):
            raise CpodError(
                f"{home.catalog_url} is another deployment's catalog. Name another with --catalog."
            )
        for row in list_live_policies(db):
            # The kit's stores may have a date that was cancelled since, and would withhold the key.
            if schedule := newest_schedule(row):
                cluster.set_schedule(schedule, [manifest_of(row)])
        restore_checks.compare_with_stores(db, cluster, findings)
    with StoreCluster.open(home) as cluster:
        restore_checks.check_policies(catalog, cluster, findings)


def _repeat_logged_destructions(home: Home, catalog: Catalog, findings: RestoreFindings) -> None:
    """Shows the kit's stores the receipts that were logged after the kit was made.

    Nothing else would, since the log says that those stores have signed.
    """
    carried, behind = set(kits.list_copyable_stores(home)), set[str]()
    with StoreCluster.open(home) as cluster, catalog.read() as db:
        for row in list_policies(db) if carried else ():
            # The kit was made while its stores still had some key. They know of those before it.
            listed = cluster.list_recent_keys([row.id])
            kept = (key.generation for key, is_gone_at in listed.items() if False in is_gone_at.values())
            first = min(kept, default=max((key.generation for key in listed), default=1))
            keys = list_generations(db, cluster, row, first)
            signers = find_signers(db, cluster, row.id, keys)
            for key in (key for key in keys if len(signers[key.key_id]) >= key.receipts_needed):
                if unaware := (signers[key.key_id] & carried) - cluster.fetch_receipts(key).results.keys():
                    answers = cluster.catch_up(key, logged_receipts(db, cluster, key).values())
                    behind |= unaware - answers.results.keys()
    if behind:
        findings.notes.append(
            f"Stores that could not renew a receipt that is in the log: {', '.join(sorted(behind))}. "
            "They show that fragment as `destroying`, and never serve it."
        )


def _describe_what_is_not_in_kit(home: Home) -> Iterator[str]:
    identity = DeploymentIdentity(home.path)
    registry, carried = identity.registry(), kits.list_copyable_stores(home)
    lost = [store.id for store in registry.in_service() if store.id not in carried]
    if lost and not registry.has_custodians:
        yield (
            f"Stores that were lost with the home: {', '.join(lost)}. No kit has their fragments. "
            "`cpod store retire` each, `cpod rotate` each policy, and give auditors a new `cpod trust` file."
        )
    if identity.known_chain():
        yield "No kit has the operators' key files. Each operator brings their own copy."
