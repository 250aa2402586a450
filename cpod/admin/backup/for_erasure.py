"""The backup that an erasure names in its result, when its rotation leaves older backups alive.

Programs copy that file off the machine, and may then drop their older copies. So it must restore the catalog,
and be no older than any backup that they can have. Making one takes time in proportion to the catalog, so a
large catalog's newest backup serves if it is recent.
"""

import time
from pathlib import Path

from cpod.admin.backup import archive
from cpod.admin.context import AdminContext
from cpod.admin.offsite import series
from cpod.catalog import backups, dump
from cpod.catalog.backups import BackupState
from cpod.catalog.policies import list_policies
from cpod.errors import CpodError, Unavailable
from cpod_keystore.protocol.formats import Manifest
from cpod_keystore.protocol.statements import seconds_of

SMALL_CATALOG_ROWS = 20_000  # Saving so many takes less time than making the rotation's RSA key.
MAX_AGE_SECONDS = 25 * 3600  # A nightly backup never gets older.


def provide_backup(context: AdminContext, new: Manifest) -> Path:
    """A backup that restores the catalog once the rotation to `new` is over."""
    with context.catalog.read() as db:
        is_large = dump.has_more_rows_than(db, SMALL_CATALOG_ROWS)
    if is_large and (recent := find_recent_backup(context)):
        return recent
    try:
        return archive.make_rotation_backup(context, new)
    except Unavailable:  # The backups at the destination stay alive, so the erasure need not wait for it.
        folder = context.home.path / "backups"
        folder.mkdir(mode=0o700, exist_ok=True)
        return archive.make_backup(context, folder)


def find_recent_backup(context: AdminContext) -> Path | None:
    """The catalog's newest backup, if it is on this machine, recent, and has the policies as they are.

    It is alive, because a rotation that ends older backups first makes a newer one.
    """
    home, folder = context.home, archive.local_folder(context.home)
    with context.catalog.read() as db:
        states, policies = backups.list_backups(db), {row.id: row.document for row in list_policies(db)}
    try:
        # A scheduled one with no file is still being made, or has failed. Any other may have been moved away.
        for name in reversed(series.parse_names(states)):
            file, state = folder / str(name), states[str(name)]
            if name.kind == series.SCHEDULED and state is BackupState.BEGUN and not file.exists():
                continue
            is_usable = (
                state is not BackupState.SUPERSEDED
                and name.created_at > archive.last_export_time(home)
                and abs(time.time() - seconds_of(name.created_at)) <= MAX_AGE_SECONDS
                and archive.read_policies(home, file) == policies
            )
            return file if is_usable else None
    except (CpodError, OSError):
        pass  # It is gone or damaged.
    return None
