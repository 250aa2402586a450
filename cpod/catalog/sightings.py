"""A scan's scratch database of the data keys that no record is bound to, and where it saw them."""

import sqlite3
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

_BATCH = 1000
_SHARED = "SELECT key_ref FROM seen GROUP BY key_ref HAVING COUNT(DISTINCT record_id) > 1"


class Sighting(NamedTuple):
    """One token under an unbound key, as a scan saw it in one field of one record."""

    key_ref: str | None
    record_id: str
    policy: str | None  # The name of the policy whose key made the token.
    field: str
    in_bin: bool  # Whether the record is in the recycle bin.
    is_sealed: bool  # Whether the scan counted the value as properly encrypted.
    is_sure: bool  # Whether the scan could check the token, which it cannot under a locked key.


class UnboundKeys:
    """The sightings of one scan, which it can group by key.

    They are kept in a temporary SQLite database, since every key of a large org may be unbound. It contains
    no value and no ciphertext.
    """

    def __init__(self) -> None:
        self._db = sqlite3.connect("")
        self._db.execute(
            "CREATE TABLE seen (key_ref, record_id, policy, field, is_deleted, is_encrypted, is_checked)"
        )

    def close(self) -> None:
        self._db.close()

    def add(self, rows: Iterable[Sighting]) -> None:
        self._db.executemany("INSERT INTO seen VALUES (?, ?, ?, ?, ?, ?, ?)", rows)

    def in_several_records(self) -> Iterator[list[tuple[str]]]:
        """Yields batches of the keys seen in several records. Nothing shows which record is the original."""
        return self._batches(_SHARED)

    def possible_copies(self) -> Iterator[tuple[str, str, str, bool]]:
        """Yields the values under those keys that were counted as encrypted, and may be copies.

        Each is a policy's name, a field, a record id, and whether the record is in the recycle bin.
        """
        query = (
            "SELECT policy, field, record_id, is_deleted FROM seen "  # noqa: S608 - made of constants
            f"WHERE is_encrypted AND key_ref IN ({_SHARED})"
        )
        return self._db.execute(query)

    def in_one_record(self) -> Iterator[list[tuple[str, str, str, bool]]]:
        """Yields batches of the keys that were seen in just one record, in a properly encrypted value.

        Each is a key reference, a record id, a policy's name, and whether one of its tokens was checked.
        """
        return self._batches(
            "SELECT key_ref, MIN(record_id), MIN(policy), MAX(is_checked) FROM seen "
            "GROUP BY key_ref HAVING COUNT(DISTINCT record_id) = 1 AND MAX(is_encrypted)"
        )

    def _batches(self, query: str) -> Iterator[list[Any]]:
        rows = self._db.execute(query)
        while batch := rows.fetchmany(_BATCH):
            yield batch
