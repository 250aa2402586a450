"""Backups that happen by themselves: choosing their destination, and upkeep's part."""

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from cpod.admin.backup import archive
from cpod.admin.backup.settings_file import with_settings
from cpod.admin.context import AdminContext
from cpod.admin.offsite import kit_format, kits, recovery_key, series
from cpod.admin.offsite.destination import is_outside_home, open_destination, write_verified
from cpod.admin.offsite.recovery_key import RecoveryKey
from cpod.admin.offsite.series import BackupName
from cpod.catalog import backups
from cpod.errors import Unavailable
from cpod.files.textfile import read_text
from cpod.home import CONFIG_NAME, Home
from cpod.stores.identity import DeploymentIdentity
from cpod_keystore import disk
from cpod_keystore.protocol.statements import seconds_of

_PROBE = "cpod-write-test"


def set_destination(home: Home, place: Path | str) -> Home:
    """Points `backups` in cpod.yaml at a place, once it has taken a file. Returns the home as it then is."""
    file = home.path / CONFIG_NAME
    settings, destination = with_settings(read_text(file), {"backups": str(place)}), open_destination(place)
    write_verified(destination, _PROBE, _PROBE.encode())
    with suppress(Unavailable):  # The credentials may be such that they cannot delete.
        destination.remove(_PROBE)
    disk.write_atomically(file, settings)
    if sent := kits.read_sent(home):
        kits.save_sent(home, sent.model_copy(update={"offsite_place": ""}))
    return Home.open(home.path)


def make_recovery_key(home: Home, show: Callable[[RecoveryKey], None]) -> None:
    """Gives the home a new recovery key. It is shown first, so that no kit is for a key that nobody saw."""
    key = RecoveryKey.generate()
    show(key)
    recovery_key.save_record(home.path, key.record_for(DeploymentIdentity(home.path).trust().deployment_key))


def is_backup_due(context: AdminContext) -> bool:
    """Whether backups are kept outside the home, and the last one is older than `backup_seconds`."""
    seconds = context.home.config.backup_seconds
    if not seconds or not is_outside_home(context.home):
        return False
    with context.catalog.read() as db:
        last = series.last_finished(backups.list_backups(db))
    # One from the future shows that the clock has jumped, and must not put off the next.
    return last is None or abs(time.time() - seconds_of(last.created_at)) >= seconds


def back_up_if_due(context: AdminContext) -> BackupName | None:
    """Makes the scheduled backup, unless it is not due or another process is making one."""
    with context.catalog.named_lock(archive.LOCK) as has_lock:
        if not (has_lock and is_backup_due(context)):
            return None
        return archive.save_numbered(context, series.SCHEDULED)


def prune_backups(context: AdminContext, new: BackupName) -> int:
    """Removes the scheduled backups that `new` makes unneeded, and returns how many."""
    destination = kits.open_home_destination(context.home)
    existing = series.parse_names(destination.names(), new.deployment)
    with context.catalog.read() as db:
        states = backups.list_backups(db)
    prunable = series.list_prunable(existing, states, new, context.home.config.backups_kept)
    for name in map(str, prunable if new in existing else ()):
        destination.remove(name)
        with context.catalog.write() as db:
            backups.remove_backups(db, [name])
    return len(prunable)


def supersede_backups(context: AdminContext) -> None:
    """Declares the home newer than every backup and kit. Backups that it lacks are never pruned."""
    names = kits.open_home_destination(context.home).names()
    tag = series.deployment_tag(context.cluster.public_key)
    own = series.parse_names(names, tag)
    with context.catalog.write() as db:
        backups.add_backups(db, map(str, own), backups.BackupState.SUPERSEDED)
    sent, others = kits.read_sent(context.home), kit_format.parse_names(names, tag)
    if sent and sent.is_outranked and others:
        kits.save_sent(context.home, sent.model_copy(update={"name": str(others[-1])}))
