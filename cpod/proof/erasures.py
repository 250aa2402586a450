"""The log's record of erased records. It names none of them, yet each can be shown to be in it."""

import hashlib
from typing import Annotated, Literal

from pydantic import Field

from cpod.ids import short_id
from cpod_keystore.protocol.statements import Count, Document, Hex32, Label, Statement, Time

MAX_RECORDS = 1000  # A larger erasure is logged as several statements.


def commitment_to_record(record_id: str, salt: str) -> str:
    """`salt` is 32 hex digits. Both spellings of an id give the same commitment."""
    return hashlib.sha256(
        f"cpod/erased-record/v1\0{salt}\0{short_id(record_id) or record_id}".encode()
    ).hexdigest()


class ErasedCount(Document):
    object: Label
    records: Count


class Erasure(Statement):
    """The deployment's word that these records' keys were left out of `successor` and exist nowhere else."""

    type: Literal["cpod/erasure/v1"] = "cpod/erasure/v1"
    policy_id: Label
    policy: Label
    retired: tuple[Hex32, ...]  # Manifest digests of every generation before the successor, oldest first.
    successor: Hex32
    counts: tuple[ErasedCount, ...]
    commitments: Annotated[tuple[Hex32, ...], Field(max_length=MAX_RECORDS)]  # Sorted; one for each record.
    completed_at: Time

    def covers(self, record_id: str, salt: str) -> bool:
        return commitment_to_record(record_id, salt) in self.commitments
