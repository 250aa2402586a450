"""Rows that say how far each rotation has come."""

from enum import StrEnum
from typing import NamedTuple

from sqlalchemy import BigInteger, Column, Connection, LargeBinary, Table, Text, bindparam, func, select

from cpod.catalog.tables import metadata

rotations = Table(
    "rotations",
    metadata,
    Column("key_id", Text, primary_key=True),
    Column("policy_id", Text, nullable=False, index=True),
    Column("old_key_id", Text, nullable=False),
    Column("epoch", BigInteger, nullable=False),
    Column("phase", Text, nullable=False),
    Column("strays", Text, nullable=False),
)

# Index entries that proxies have added to a generation since its rotation began.
index_backlog = Table(
    "index_backlog",
    metadata,
    Column("key_id", Text, primary_key=True),
    Column("label", LargeBinary, primary_key=True),
    sqlite_with_rowid=False,
)


class RotationPhase(StrEnum):
    COPYING = "copying"
    SWITCHED = "switched"  # The new generation is in use, and the old one still exists.
    DONE = "done"
    ABANDONED = "abandoned"  # The rotation that replaces it destroys its key, and any that it could not.


class Rotation(NamedTuple):
    key_id: str
    policy_id: str
    old_key_id: str
    # It erases the keys that were erased up to this epoch, and no others: a copy of the catalog made
    # halfway may hold any later one under the new KEK.
    epoch: int
    phase: str = RotationPhase.COPYING
    strays: str = ""  # One manifest a line: keys of the policy that the stores know and the catalog does not.


UNFINISHED = rotations.c.phase.in_([RotationPhase.COPYING, RotationPhase.SWITCHED])


def add_rotation(db: Connection, rotation: Rotation) -> None:
    db.execute(rotations.insert().values(rotation._asdict()))


def unfinished_rotation(db: Connection, policy_id: str) -> Rotation | None:
    row = db.execute(select(rotations).where(rotations.c.policy_id == policy_id, UNFINISHED)).first()
    return Rotation(*row) if row else None


def set_phase(db: Connection, rotation: Rotation, phase: RotationPhase) -> Rotation:
    mine = rotations.c.key_id == rotation.key_id
    db.execute(rotations.update().where(mine).values(phase=phase, strays=rotation.strays))
    return rotation._replace(phase=phase)


def last_rotated_epoch(db: Connection, policy_id: str) -> int:
    """The policy's keys that were erased up to this epoch are gone for good."""
    done = (rotations.c.policy_id == policy_id, rotations.c.phase == RotationPhase.DONE)
    return db.scalar(select(func.max(rotations.c.epoch)).where(*done)) or 0


_COPYING = select(rotations.c.key_id).where(
    rotations.c.policy_id == bindparam("policy"), rotations.c.phase == RotationPhase.COPYING
)


def is_copying(db: Connection, policy_id: str) -> bool:
    return db.scalar(_COPYING, {"policy": policy_id}) is not None
