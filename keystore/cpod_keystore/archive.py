"""What a store keeps of the keys that a later key's span covers. There is one for each rotation."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Literal

from cpod_keystore.protocol.formats import Manifest, Receipt, Span
from cpod_keystore.protocol.statements import Document, Label

FILE = "archive.sqlite"
IDS_FILE = "archived.ids"  # In a copy of the folder: the ids of the archive's newest keys, one on a line.
MAX_COPIED_IDS = 10_000

_SCHEMA = (
    "CREATE TABLE IF NOT EXISTS keys (key_id TEXT PRIMARY KEY, policy_id TEXT NOT NULL,"
    " generation INTEGER NOT NULL, record TEXT NOT NULL)",
    "CREATE INDEX IF NOT EXISTS keys_by_generation ON keys (policy_id, generation)",
)


class DestroyedKey(Document):
    """A key for which the store has signed a receipt, and on which it has no lease left."""

    type: Literal["cpod/destroyed-key/v1"] = "cpod/destroyed-key/v1"
    manifest: Manifest
    receipt: Receipt
    last_holders: dict[Label, bool]  # Whether each ended its lease itself.
    span: Span  # The longest that the store has worked out. It may have grown since.


class Archive:
    """An SQLite file of destroyed keys, which holds no secret. Callers have the store's lock.

    It is made when it is first needed, and a copy of the folder has only the newest keys' ids. That is
    enough to answer a challenge, and the store's spans still cover them all.
    """

    def __init__(self, file: Path) -> None:
        self._file = file

    def add(self, keys: Iterable[DestroyedKey]) -> None:
        """Saves the keys durably, all or none."""
        self._file.touch(mode=0o600)
        rows = (
            (key.manifest.key_id, key.manifest.policy_id, key.manifest.generation, key.model_dump_json())
            for key in keys
        )
        with self._connected() as db:
            db.execute("PRAGMA synchronous = EXTRA")  # Their files are removed next.
            db.execute("BEGIN")
            for statement in _SCHEMA:
                db.execute(statement)
            db.executemany("INSERT OR REPLACE INTO keys VALUES (?, ?, ?, ?)", rows)
            db.execute("COMMIT")

    def get(self, key_id: str) -> DestroyedKey | None:
        return next(iter(self._select("SELECT record FROM keys WHERE key_id = ?", [key_id])), None)

    def with_number(self, policy_id: str, generation: int) -> list[DestroyedKey]:
        """The policy's keys of one generation. Copies of a catalog may have made more than one."""
        query = "SELECT record FROM keys WHERE policy_id = ? AND generation = ?"
        return self._select(query, [policy_id, generation])

    def of_policy(self, policy_id: str, limit: int) -> list[DestroyedKey]:
        """At most `limit` of the policy's keys, oldest first."""
        query = "SELECT record FROM keys WHERE policy_id = ? ORDER BY generation LIMIT ?"
        return self._select(query, [policy_id, limit])

    def copy_ids(self) -> bytes:
        """The content of IDS_FILE for a copy of the folder, newest first."""
        own = self._column("SELECT key_id FROM keys ORDER BY rowid DESC LIMIT ?", [MAX_COPIED_IDS])
        ids = dict.fromkeys([*map(str.encode, own), *self._read_inherited_ids().split()])
        return b"".join(each + b"\n" for each in islice(ids, MAX_COPIED_IDS))

    def was_archived_before_copy(self, key_id: str) -> bool:
        """Whether the folder that this one was copied from had archived the key."""
        return f"{key_id}\n".encode() in self._read_inherited_ids()

    def _read_inherited_ids(self) -> bytes:
        try:
            return self._file.with_name(IDS_FILE).read_bytes()
        except FileNotFoundError:
            return b""

    def _select(self, query: str, values: Sequence[object]) -> list[DestroyedKey]:
        return list(map(DestroyedKey.from_json, self._column(query, values)))

    def _column(self, query: str, values: Sequence[object]) -> list[str]:
        if not self._file.exists():
            return []
        with self._connected() as db:
            if not db.execute("SELECT 1 FROM sqlite_master").fetchone():
                return []  # A crash cut the first `add` short.
            return [text for (text,) in db.execute(query, values)]

    @contextmanager
    def _connected(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self._file, isolation_level=None)) as db:
                yield db
        except sqlite3.Error as error:
            raise OSError(f"{self._file.name}: {error}") from None
