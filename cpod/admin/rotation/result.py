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
    backup: Path | None = None  # An erasure may name an earlier one. Upkeep's erasures name none.
    unsigned: tuple[str, ...] = ()  # Stores that have not yet signed a receipt for the old key.
    error: str | None = None  # Why the rotation is not finished.
    is_unprovable: bool = False  # An old key lost too many fragments for its destruction to be shown.
    is_idle: bool = False  # Nothing was due.
    # The new key is in use, and the old one is kept until operators approve its destruction.
    awaits_approval: bool = False
    is_unpublished: bool = False  # Too few stores took the keyring, so nothing was destroyed.
    why_backups_die: tuple[str, ...] = ()  # Empty if backups from before the rotation still open the policy.
    notes: tuple[str, ...] = ()

    def describe_backups(self) -> list[str]:
        """What the administrator must know about older backups, in sentences. Mostly nothing."""
        if not self.why_backups_die:
            return []
        return [
            f"Older backups no longer open this policy. Keep this one: {self.backup}",
            *self.why_backups_die,
        ]
