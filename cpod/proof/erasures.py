"""The audit log's statement about erased records.

It has a salted hash in place of each record id. So it names no record, yet whoever has an id and its salt can
show that the record is among them.
"""

import hashlib
from typing import Annotated, Literal

from pydantic import Field

from cpod.ids import short_id
from cpod_keystore.protocol.statements import Count, Document, Hex32, Label, Statement, Time

MAX_RECORDS = 1000  # A larger erasure is logged as several statements.


def commitment_to_record(record_id: str, salt: str) -> str:
    """Returns the salted hash that stands for a record in an erasure.

    `salt` is 32 hex digits. The 15- and 18-character forms of an id give the same hash.
    """
    return hashlib.sha256(
        f"cpod/erased-record/v1\0{salt}\0{short_id(record_id) or record_id}".encode()
    ).hexdigest()


class ErasedCount(Document):
    """The number of erased records of one object."""

    object: Label
    records: Count


class Erasure(Statement):
    """The deployment's statement that a rotation left out the data keys of some records.

    The generation `successor` does not wrap them, and they exist nowhere else.
    """

    type: Literal["cpod/erasure/v1"] = "cpod/erasure/v1"
    policy_id: Label
    policy: Label
    retired: tuple[Hex32, ...]  # Manifest digests of every generation before the successor, oldest first.
    successor: Hex32
    counts: tuple[ErasedCount, ...]
    commitments: Annotated[tuple[Hex32, ...], Field(max_length=MAX_RECORDS)]  # Sorted; one for each record.
    completed_at: Time

    def covers(self, record_id: str, salt: str) -> bool:
        """Whether this record is among the erased ones."""
        return commitment_to_record(record_id, salt) in self.commitments
