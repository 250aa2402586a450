"""The names of backups, their order, and which ones are pruned. No I/O.

A name starts with a number that is one more than that of the newest backup, so names sort as contents do and
no clock is involved. A catalog that does not descend from the newest backup, such as a restored older copy,
makes *side backups*. They keep the number of the backup that it does descend from, and so sort before those
that it lacks.
"""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from cpod.catalog.backups import BackupState

SUFFIX = ".cpod-backup"
MANUAL, SCHEDULED = "manual", "scheduled"
DAYS_KEPT = 30

_NAME = re.compile(
    r"n(\d{8,})\.(\d{6,})-(\d{4}-\d\d-\d\dT\d\d)(\d\d)(\d\dZ)-(manual|scheduled|rotation-[0-9a-f]{16})-([0-9a-f]{8})"
    + re.escape(SUFFIX),
    re.ASCII,
)


class BackupName(NamedTuple):
    """The parts of a backup's name. It sorts as its text does, and after the names of the first release."""

    number: int
    side: int  # 0, unless it is a side backup.
    created_at: str
    kind: str  # MANUAL, SCHEDULED, or that of a rotation.
    deployment: str  # Several deployments may share a destination.

    def __str__(self) -> str:
        time = self.created_at.replace(":", "")
        return f"n{self.number:08}.{self.side:06}-{time}-{self.kind}-{self.deployment}{SUFFIX}"


def deployment_tag(deployment_key: str) -> str:
    """What stands for a deployment in the names of files."""
    return deployment_key[:8]


def parse_names(names: Iterable[str], deployment: str | None = None) -> list[BackupName]:
    """Those that are numbered backups, of one deployment if it is given, oldest first."""
    return sorted(
        BackupName(int(found[1]), int(found[2]), ":".join(found.group(3, 4, 5)), found[6], found[7])
        for name in names
        if (found := _NAME.fullmatch(name)) and deployment in (None, found[7])
    )


def next_name(
    existing: list[BackupName], ancestors: list[BackupName], created_at: str, kind: str, deployment: str
) -> BackupName:
    """The name of a new backup of a catalog that descends from `ancestors`. Both lists are sorted."""
    own = ancestors[-1].number if ancestors else 0
    if not existing or existing[-1] in ancestors:
        return BackupName(own + 1, 0, created_at, kind, deployment)
    number = max(0, min(own, existing[-1].number - 1))
    side = max((name.side for name in (*existing, *ancestors) if name.number == number), default=0) + 1
    return BackupName(number, side, created_at, kind, deployment)


def list_prunable(
    existing: list[BackupName], states: Mapping[str, BackupState], new: BackupName, kept: int
) -> list[BackupName]:
    """The backups to remove now that `new` has been verified.

    They are scheduled ones that the catalog descends from, other than the newest `kept` and the first of each
    of the last DAYS_KEPT days that have any. A side backup displaces only side backups.
    """
    own = [
        name
        for name in existing
        if name.kind == SCHEDULED
        and name != new
        and states.get(str(name), BackupState.SUPERSEDED) is not BackupState.SUPERSEDED
        and (name.side or not new.side)
    ]
    first_of_day: dict[str, BackupName] = {}
    for name in own:
        first_of_day.setdefault(name.created_at[:10], name)
    daily = list(first_of_day.values())[-DAYS_KEPT:]
    return [name for name in own[: max(0, len(own) + 1 - kept)] if name not in daily]


def last_finished(states: Mapping[str, BackupState]) -> BackupName | None:
    """The catalog's last backup that is known to have been saved outside the home."""
    finished = (name for name, state in states.items() if state in (BackupState.SAVED, BackupState.OFFSITE))
    return max(parse_names(finished), default=None)


def last_offsite(states: Mapping[str, BackupState]) -> BackupName | None:
    """The last one that left the machine. A side backup does not count, as a recovery would not take it."""
    offsite = parse_names(name for name, state in states.items() if state is BackupState.OFFSITE)
    return max((name for name in offsite if not name.side), default=None)
