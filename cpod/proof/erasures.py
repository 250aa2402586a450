"""The audit log's statements about erased records.

They have a salted hash in place of each record id. So they name no record, yet whoever has an id and its salt
can show that the record is among them.
"""

import hashlib
from typing import Annotated, Any, Literal

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer

from cpod.ids import short_id
from cpod_keystore.protocol.statements import Count, Document, Hex32, Label, Statement, Time

MAX_RECORDS = 1000  # A larger erasure is logged as several statements.
MAX_REFERENCE_LENGTH = 200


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


class NamesLastRequest(Statement):
    """A statement that names the policy's last `ErasureRequest` so far, which a proof must then show."""

    last_request: Hex32 | None = None  # Its digest.

    @model_serializer(mode="wrap")
    def _without_null_request(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        # Statements that were signed without this key must keep their bytes.
        return {key: value for key, value in serialize(self).items() if key != "last_request" or value}


class Erasure(NamesLastRequest):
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


class ErasureRequest(Statement):
    """The deployment's statement that some records were to be erased, and of what that left open.

    Of those that list a record, the last one counts. A policy's requests are numbered, and each names the one
    before it, so a proof cannot show one of them and leave out an earlier one.
    """

    type: Literal["cpod/erasure-request/v1"] = "cpod/erasure-request/v1"
    policy_id: Label
    policy: Label
    sequence: Count  # From 1.
    previous: Hex32 | None  # The digest of the policy's request before this one.
    reference: Annotated[Label, Field(max_length=MAX_REFERENCE_LENGTH)] | None  # Such as a ticket number.
    commitments: Annotated[tuple[Hex32, ...], Field(min_length=1, max_length=MAX_RECORDS)]  # Sorted.
    org_checked: bool  # The org was read, with View All Data and every protected field.
    unsettled: bool  # Writes that may be these records' are under keys that were not destroyed.
    clear_fields: tuple[Label, ...]  # Each `Object.Field` in which the org has their values in the clear.
    clear_history: tuple[Label, ...]  # Each one whose field history has.
    untracked: bool  # The policy has key pages whose unbound keys cannot be listed.
    # The commitments to some of the same records under their earlier salts. Sorted.
    supersedes: Annotated[tuple[Hex32, ...], Field(max_length=MAX_RECORDS)] = ()
    at: Time
