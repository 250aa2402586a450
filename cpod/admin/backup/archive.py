"""Backup files: making, verifying and unpacking them.

A backup is a zip with one file of rows for each table of the catalog, and a signed list of their digests. It
never contains a fragment or a JWT secret.
"""

import hashlib
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Literal

from sqlalchemy import Connection

from cpod.admin.context import AdminContext
from cpod.catalog import Catalog, dump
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

SUFFIX = ".cpod-backup"
_CONTENTS = "backup.json"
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

    `out` is a new file or an existing folder. By default it is the configured folder. The file appears under
    its name only once it has been verified.
    """
    home, created_at = context.home, now()
    if out is None:
        out = home.config.backups
        out.mkdir(mode=0o700, parents=True, exist_ok=True)
    if out.is_dir():
        out /= f"{created_at.replace(':', '')}-{secrets.token_hex(3)}{SUFFIX}"
    if out.exists():
        raise CpodError(f"{out} exists already, and a backup replaces nothing. Choose another name.")
    if not out.parent.is_dir():
        raise CpodError(f"There is no folder {out.parent} for the backup. Make it first.")
    with disk.replacing(out) as file:
        with context.catalog.read() as db:
            _write_archive(db, file, context.cluster.identity, created_at)
        file.flush()
        verify_backup(home, Path(file.name))
    return out


def rotation_backup_path(home: Home, new: Manifest) -> Path:
    """Where the rotation to a key saves its backup. A retry uses the name that was reported before."""
    return home.config.backups / f"{new.created_at.replace(':', '')}-rotation-{new.key_id[:16]}{SUFFIX}"


def verify_backup(home: Home, file: Path) -> BackupContents:
    """Reads every byte of a backup, and raises unless it matches the deployment's signature."""
    with _open_verified(home, file) as (_, contents):
        return contents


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


def _write_archive(db: Connection, file: IO[bytes], identity: DeploymentIdentity, created_at: str) -> None:
    tables = []
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for table in dump.reflect_tables(db):
            digest, size = hashlib.sha256(), 0
            with archive.open(_member_name(table.name), "w", force_zip64=True) as member:
                for lines in dump.dump_rows(db, table):
                    digest.update(lines)
                    size += member.write(lines)
            columns = tuple(str(column.name) for column in table.columns)
            tables.append(
                TableDump(name=str(table.name), columns=columns, size=size, sha256=digest.hexdigest())
            )
        contents = BackupContents(created_at=created_at, revision=dump.revision_of(db), tables=tuple(tables))
        archive.writestr(_CONTENTS, identity.sign(contents).to_json())


@contextmanager
def _open_verified(home: Home, path: Path) -> Iterator[tuple[zipfile.ZipFile, BackupContents]]:
    deployment_key = DeploymentIdentity(home.path).trust().deployment_key
    with path.open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            with archive.open(_CONTENTS) as member:
                contents = BackupContents.from_json(member.read(MAX_DOCUMENT_BYTES + 1))
            if not contents.is_signed_by(deployment_key):
                raise CpodError(f"{path} belongs to another deployment, or was edited. Check --home.")
            for table in contents.tables:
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
