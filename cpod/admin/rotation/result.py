"""What a rotation reports."""

from dataclasses import dataclass
from pathlib import Path

from cpod_keystore.protocol.formats import Manifest


@dataclass(frozen=True, slots=True)
class RotationResult:
    """What a rotation of one policy has done, and what it has left to do."""

    policy: str
    manifest: Manifest | None = None  # The generation now in use. None if the rotation failed outright.
    erased: int = 0  # How many records are now gone for good.
    backup: Path | None = None  # Made only if older backups die with the old key. `notes` says why they do.
    unsigned: tuple[str, ...] = ()  # Stores that have not yet signed a receipt for the old key.
    error: str | None = None  # Why the rotation is not finished.
    is_unprovable: bool = False  # An old key lost too many fragments for its destruction to be shown.
    is_idle: bool = False  # Nothing was due.
    # The new key is in use, and the old one is kept until operators approve its destruction.
    awaits_approval: bool = False
    is_unpublished: bool = False  # Too few stores took the keyring, so nothing was destroyed.
    notes: tuple[str, ...] = ()
