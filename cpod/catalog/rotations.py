"""Queries on how far each rotation has come."""

from enum import StrEnum
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, func, select

from cpod.catalog.tables import rotations


class RotationPhase(StrEnum):
    """The steps of a rotation. Each is stored, so that the next run knows what a crash has left."""

    COPYING = "copying"  # Rows are being copied to the new generation, and the old one is still in use.
    SWITCHED = "switched"  # The new generation is in use, and the old one still exists.
    DONE = "done"  # The old generation is destroyed.
    # Another rotation took its place. That one destroys its new key too, and any that it left undestroyed.
    ABANDONED = "abandoned"


class Rotation(NamedTuple):
    """One rotation of a policy's KEK, from the generation `old_key_id` to the generation `key_id`."""

    key_id: str
    policy_id: str
    old_key_id: str
    # The rotation drops the data keys that were erased up to this epoch, and no others. A key that was erased
    # later may already be under the new KEK in a copy of the catalog that was made halfway.
    epoch: int
    phase: str = RotationPhase.COPYING
    # The manifests, one to a line, of the policy's KEKs that the stores know and the catalog does not.
    strays: str = ""


_IS_UNFINISHED = rotations.c.phase.in_([RotationPhase.COPYING, RotationPhase.SWITCHED])


def add_rotation(db: Connection, rotation: Rotation) -> None:
    db.execute(rotations.insert().values(rotation._asdict()))


def unfinished_rotation(db: Connection, policy_id: str) -> Rotation | None:
    row = db.execute(select(rotations).where(rotations.c.policy_id == policy_id, _IS_UNFINISHED)).first()
    return Rotation(*row) if row else None


def abandon_unfinished(db: Connection, policy_id: str) -> None:
    if unfinished := unfinished_rotation(db, policy_id):
        set_phase(db, unfinished, RotationPhase.ABANDONED)


def set_phase(db: Connection, rotation: Rotation, phase: RotationPhase) -> Rotation:
    """Stores the rotation's new phase together with its `strays`, and returns the updated rotation."""
    is_this_one = rotations.c.key_id == rotation.key_id
    db.execute(rotations.update().where(is_this_one).values(phase=phase, strays=rotation.strays))
    return rotation._replace(phase=phase)


def last_rotated_epoch(db: Connection, policy_id: str) -> int:
    """Returns the epoch of the policy's last finished rotation, or 0. Keys erased up to it are destroyed."""
    done = (rotations.c.policy_id == policy_id, rotations.c.phase == RotationPhase.DONE)
    return db.scalar(select(func.max(rotations.c.epoch)).where(*done)) or 0


_COPYING = select(rotations.c.key_id).where(
    rotations.c.policy_id == bindparam("policy"), rotations.c.phase == RotationPhase.COPYING
)


def is_copying(db: Connection, policy_id: str) -> bool:
    """Says whether a rotation of the policy is copying rows, and so must be told of new index entries."""
    return db.scalar(_COPYING, {"policy": policy_id}) is not None
