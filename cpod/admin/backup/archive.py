"""Backup files: making, verifying and unpacking them.

A backup is a zip with one file of rows for each table of the catalog, and a signed list of their digests. It
never contains a JWT secret. If the home has a recovery key, it also carries a recovery kit (kits.py).
"""

import hashlib
import json
import secrets
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal

from sqlalchemy import Connection

from cpod.admin.context import AdminContext
from cpod.admin.offsite import kit_format, kits, recovery_key, series
from cpod.admin.offsite.destination import is_offsite, is_outside_home, write_verified
from cpod.admin.offsite.series import SUFFIX, BackupName
from cpod.catalog import Catalog, backups, dump
from cpod.catalog.backups import BackupState
from cpod.errors import CpodError
from cpod.home import Home
from cpod.stores.identity import DeploymentIdentity
from cpod_keystore import disk
from cpod_keystore.protocol.formats import Manifest
from cpod_keystore.protocol.statements import (
    MAX_DOCUMENT_BYTES,
    Count,
    Document,
    Hex32,
    Label,
    MalformedDocument,
    Statement,
    Time,
    now,
)

LOCK = "backup"  # Held from choosing a backup's number until it is saved, so that numbers follow contents.

_LOCK_SECONDS = 3600
_KIT = f"home{kit_format.SUFFIX}"
_CONTENTS = "backup.json"
_EXPORT_NOTE = "last-export"  # In the home: when the last backup was made that is not in the series.
_DAMAGE_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, RuntimeError, ValueError, OSError)


class TableDump(Document):
    """One table's file in a backup."""

    name: Label
    columns: tuple[Label, ...]
    size: Count
    sha256: Hex32


class BackupContents(Statement):
    """The signed list of a backup's tables. `revision` is the version of the catalog's schema."""

    type: Literal["cpod/backup/v1"] = "cpod/backup/v1"
    created_at: Time
    revision: Label
    tables: tuple[TableDump, ...]


def make_backup(context: AdminContext, out: Path | None = None) -> Path:
    """Saves the catalog as it is at one moment, without holding up writers, and returns the file.

    `out` is a new file or an existing folder. By default the backup goes where `backups` says. If that is an
    object store, the file is its copy in the home. It appears under its name only once it has been verified.
    """
    if out is None:
        with _locked(context):
            return local_folder(context.home) / str(save_numbered(context, series.MANUAL))
    created_at = now()
    if out.is_dir():
        out /= f"{created_at.replace(':', '')}-{secrets.token_hex(3)}{SUFFIX}"
    if out.exists():
        raise CpodError(f"{out} exists already, and a backup replaces nothing. Choose another name.")
    if not out.parent.is_dir():
        raise CpodError(f"There is no folder {out.parent} for the backup. Make it first.")
    _save_file(context, out, created_at, kits.make_kit)
    with suppress(OSError):  # A home whose disk is full must still get its backup.
        disk.write_atomically(context.home.path / _EXPORT_NOTE, created_at)
    return out


def last_export_time(home: Home) -> str:
    """When `make_backup` last saved to an `out` from this home. It is empty if it never has."""
    try:
        return (home.path / _EXPORT_NOTE).read_text(errors="replace")
    except FileNotFoundError:
        return ""


def save_numbered(context: AdminContext, kind: str) -> BackupName:
    """Adds a backup to the series at the home's destination, with a kit. The caller has LOCK."""
    home, tag = context.home, series.deployment_tag(context.cluster.public_key)
    destination, folder = kits.open_home_destination(home), local_folder(home)
    existing = series.parse_names(destination.names(), tag)
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with context.catalog.write() as db:
        ancestors = series.parse_names(backups.list_backups(db), tag)
        name = series.next_name(existing, ancestors, now(), kind, tag)
        backups.add_backups(db, [str(name)], BackupState.BEGUN)
    file = folder / str(name)
    _remove_unfinished(folder, tag)
    failures = []

    def send_kit(home: Home) -> bytes | None:
        try:
            return kits.send_kit(home)
        except CpodError as error:
            failures.append(error)  # The catalog is worth saving even so, since an earlier kit may serve.
            return None

    _save_file(context, file, name.created_at, send_kit)
    if isinstance(home.config.backups, str):
        try:
            with file.open("rb") as content:
                write_verified(destination, file.name, content)
        finally:
            _prune_local_copies(folder, tag)
    if is_offsite(home) or is_outside_home(home):
        with context.catalog.write() as db:
            backups.set_state(db, file.name, BackupState.OFFSITE if is_offsite(home) else BackupState.SAVED)
    if failures:
        raise CpodError(f"The backup {name} was saved, but no recovery kit was. {failures[0]}")
    return name


def make_rotation_backup(context: AdminContext, new: Manifest) -> Path:
    """Makes the backup under a rotation's new key.

    A retry replaces that of an earlier retry, so that retries cannot fill the disk. The first stays, since
    this catalog may have been restored from it.
    """
    with _locked(context):
        earlier = sorted(_list_rotation_backups(context.home, new))[1:]
        name = save_numbered(context, _rotation_kind(new))
        for file in earlier:
            file.unlink()
            with suppress(CpodError):
                kits.open_home_destination(context.home).remove(file.name)
    return local_folder(context.home) / str(name)


def rotation_backup_path(home: Home, new: Manifest) -> Path:
    """The backup that the rotation to a key has saved. If it has saved none, no file has this path."""
    return max(_list_rotation_backups(home, new), default=local_folder(home) / _rotation_kind(new))


def _rotation_kind(new: Manifest) -> str:
    return f"rotation-{new.key_id[:16]}"


def _list_rotation_backups(home: Home, new: Manifest) -> list[Path]:
    return list(local_folder(home).glob(f"[!.]*-{_rotation_kind(new)}*{SUFFIX}"))


def local_folder(home: Home) -> Path:
    """Where backups are written. For an object store, they are sent on from there."""
    place = home.config.backups
    return place if isinstance(place, Path) else home.path / "backups"


@contextmanager
def _locked(context: AdminContext) -> Iterator[None]:
    with context.catalog.named_lock(LOCK, _LOCK_SECONDS) as has_lock:
        if not has_lock:
            raise CpodError("Another process is still making a backup. Wait for it, or end it.")
        yield


def _remove_unfinished(folder: Path, deployment: str) -> None:
    """Removes the temporary files of backups that were killed, which would fill the disk in time."""
    for file in folder.glob(f".n*-{deployment}{SUFFIX}.*"):
        file.unlink(missing_ok=True)


def _prune_local_copies(folder: Path, deployment: str) -> None:
    """Keeps two scheduled backups of an object store: an erasure may just have named the older one."""
    names = series.parse_names((file.name for file in folder.iterdir()), deployment)
    for name in [name for name in names if name.kind == series.SCHEDULED][:-2]:
        (folder / str(name)).unlink(missing_ok=True)


def _save_file(
    context: AdminContext, out: Path, created_at: str, make_kit: Callable[[Home], bytes | None]
) -> None:
    with disk.replacing(out) as file:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            with context.catalog.read() as db:
                _write_tables(db, archive, context.cluster.identity, created_at)
            # After the tables, so that it has the fragments of every key in them.
            if recovery_key.has_record(context.home.path) and (kit := make_kit(context.home)):
                archive.writestr(_KIT, kit, zipfile.ZIP_STORED)
        file.flush()
        verify_backup(context.home, Path(file.name))


def newest_name(names: Iterable[str]) -> str | None:
    """The last of these names that is a backup's."""
    return max((name for name in names if name.endswith(SUFFIX) and name[0] != "."), default=None)


def read_kit(file: Path) -> bytes | None:
    """The encrypted kit that a backup carries, if it can be read. It has a signature of its own."""
    with suppress(*_DAMAGE_ERRORS), zipfile.ZipFile(file) as archive, archive.open(_KIT) as member:
        return member.read(kit_format.MAX_BYTES)
    return None


def is_intact(home: Home, file: Path, name: str | None) -> bool:
    """Whether a backup is the deployment's and undamaged, and was made under `name` if that is given."""
    with suppress(CpodError), _open_verified(home, file) as (archive, contents):
        # Its catalog has its name, so an old backup cannot be passed off as the newest.
        return name is None or (
            any(table.name == "backups" for table in contents.tables)
            and name.encode() in archive.read(_member_name("backups"))
        )
    return False


def verify_backup(home: Home, file: Path) -> BackupContents:
    """Reads every byte of a backup, and raises unless it matches the deployment's signature."""
    with _open_verified(home, file) as (_, contents):
        return contents


def read_policies(home: Home, file: Path) -> dict[str, str]:
    """The documents of a backup's policies, by id. It is quick, since it verifies no other table."""
    with _open_verified(home, file, only=["policies"]) as (archive, contents):
        (table,) = (table for table in contents.tables if table.name == "policies")
        lines = archive.read(_member_name(table.name)).splitlines()
    rows = (dict(zip(table.columns, json.loads(line), strict=True)) for line in lines)
    return {row["id"]: row["document"] for row in rows}


def unpack_backup(home: Home, file: Path, url: str) -> BackupContents:
    """Builds a new catalog at `url`, with the schema that the backup had. Opening it migrates it."""
    with (
        _open_verified(home, file) as (archive, contents),
        Catalog.first_transaction(url, contents.revision) as db,
    ):
        tables = dump.clear_tables(db)
        for saved in contents.tables:
            with archive.open(_member_name(saved.name)) as lines:
                dump.load_rows(db, tables[saved.name], saved.columns, lines)
    return contents


def _member_name(table: str) -> str:
    return f"{table}.jsonl"


def _write_tables(
    db: Connection, archive: zipfile.ZipFile, identity: DeploymentIdentity, created_at: str
) -> None:
    tables = []
    for table in dump.reflect_tables(db):
        digest, size = hashlib.sha256(), 0
        with archive.open(_member_name(table.name), "w", force_zip64=True) as member:
            for lines in dump.dump_rows(db, table):
                digest.update(lines)
                size += member.write(lines)
        columns = tuple(str(column.name) for column in table.columns)
        tables.append(TableDump(name=str(table.name), columns=columns, size=size, sha256=digest.hexdigest()))
    contents = BackupContents(created_at=created_at, revision=dump.revision_of(db), tables=tuple(tables))
    archive.writestr(_CONTENTS, identity.sign(contents).to_json())


@contextmanager
def _open_verified(
    home: Home, path: Path, only: Collection[str] | None = None
) -> Iterator[tuple[zipfile.ZipFile, BackupContents]]:
    deployment_key = DeploymentIdentity(home.path).trust().deployment_key
    with path.open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            with archive.open(_CONTENTS) as member:
                contents = BackupContents.from_json(member.read(MAX_DOCUMENT_BYTES + 1))
            if not contents.is_signed_by(deployment_key):
                raise CpodError(f"{path} belongs to another deployment, or was edited. Check --home.")
            for table in contents.tables:
                if only is None or table.name in only:
                    _check_member(archive, table)
        except MalformedDocument:
            raise CpodError(f"{path} is damaged, or was made by a newer cpod. Try another backup.") from None
        except _DAMAGE_ERRORS:
            raise CpodError(f"{path} is damaged, or is not a cpod backup. Try another one.") from None
        yield archive, contents


def _check_member(archive: zipfile.ZipFile, table: TableDump) -> None:
    info = archive.getinfo(_member_name(table.name))
    if info.file_size != table.size:  # zipfile inflates no more than this.
        raise zipfile.BadZipFile
    digest = hashlib.sha256()
    with archive.open(info) as member:
        while piece := member.read(2**20):
            digest.update(piece)
    if digest.hexdigest() != table.sha256:
        raise zipfile.BadZipFile
