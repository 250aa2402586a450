"""Keys that no record is bound to, and where a scan saw them."""

import sqlite3
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

_BATCH = 1000
_SHARED = "SELECT key_ref FROM seen GROUP BY key_ref HAVING COUNT(DISTINCT record_id) > 1"


class Sighting(NamedTuple):
    key_ref: str | None
    record_id: str
    policy: str | None
    field: str
    in_bin: bool
    is_sealed: bool
    is_sure: bool


class UnboundKeys:
    """Kept in a temporary database, since a whole org may be unbound. It holds no value and no ciphertext."""

    def __init__(self) -> None:
        self._db = sqlite3.connect("")
        self._db.execute("CREATE TABLE seen (key_ref, record_id, policy, field, in_bin, is_sealed, is_sure)")

    def close(self) -> None:
        self._db.close()

    def add(self, rows: Iterable[Sighting]) -> None:
        self._db.executemany("INSERT INTO seen VALUES (?, ?, ?, ?, ?, ?, ?)", rows)

    def in_several_records(self) -> Iterator[list[tuple[str]]]:
        """Keys that several records hold. Nothing shows which of them is the original."""
        return self._batches(_SHARED)

    def possible_copies(self) -> Iterator[tuple[str, str, str, bool]]:
        """Values under such keys that passed for sealed: policy, field, record, and whether binned."""
        query = (
            f"SELECT policy, field, record_id, in_bin FROM seen WHERE is_sealed AND key_ref IN ({_SHARED})"  # noqa: S608
        )
        return self._db.execute(query)

    def in_one_record(self) -> Iterator[list[tuple[str, str, str, bool]]]:
        """Keys that one record holds as its own: key, record, policy and whether a token of it opened."""
        return self._batches(
            "SELECT key_ref, MIN(record_id), MIN(policy), MAX(is_sure) FROM seen "
            "GROUP BY key_ref HAVING COUNT(DISTINCT record_id) = 1 AND MAX(is_sealed)"
        )

    def _batches(self, query: str) -> Iterator[list[Any]]:
        rows = self._db.execute(query)
        while batch := rows.fetchmany(_BATCH):
            yield batch
