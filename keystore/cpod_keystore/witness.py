"""A store as a witness of the audit log, which keeps the deployment from rewriting it."""

from pathlib import Path
from typing import Literal

from cpod_keystore import disk
from cpod_keystore.protocol.formats import Checkpoint
from cpod_keystore.protocol.merkle import root_of
from cpod_keystore.protocol.statements import Document, Hex32, Json
from cpod_keystore.protocol.store import MAX_HASHES_PER_CALL, StoreError

MAX_LOG_ENTRIES = 400_000  # As many as fit in one document.


class _WitnessedLog(Document):
    type: Literal["cpod/witnessed/v1"] = "cpod/witnessed/v1"
    checkpoint: Checkpoint | None
    hashes: tuple[Hex32, ...]


class Witness:
    """The leaf hashes of the longest log that a store has countersigned. Callers have the store's lock.

    The file is made with the store, and a missing one is an error. If it counted as empty, any log would
    extend it.
    """

    def __init__(self, file: Path) -> None:
        self._file = file

    def create(self) -> None:
        disk.write_atomically(self._file, _WitnessedLog(checkpoint=None, hashes=()).to_json())

    def accept(self, checkpoint: Checkpoint, start: int, hashes: list[str]) -> None:
        """Raises StoreError unless the checkpoint is of a prefix of the known log, or of an extension of it.

        `hashes` run from position `start` to the checkpoint's size. An extension is saved.
        """
        if len(hashes) > MAX_HASHES_PER_CALL or checkpoint.size > MAX_LOG_ENTRIES:
            raise StoreError(f"a log has at most {MAX_LOG_ENTRIES} entries, {MAX_HASHES_PER_CALL} to a call")
        known = self._read().hashes
        if not 0 <= start <= len(known) or start + len(hashes) != checkpoint.size:
            raise StoreError(f"the hashes must run from at most {len(known)} to the checkpoint's size")
        # The known hashes come first, so that none that was sent can take the place of one.
        log = _WitnessedLog.from_dict(
            _WitnessedLog(checkpoint=checkpoint, hashes=()).to_dict()
            | {"hashes": [*known[: checkpoint.size], *hashes[len(known) - start :]]}
        )
        if root_of(map(bytes.fromhex, log.hashes)).hex() != checkpoint.root:
            raise StoreError("the checkpoint is of a log that differs from the one it has witnessed")
        if checkpoint.size > len(known):
            disk.write_atomically(self._file, log.to_json())

    def read_page(self, start: int, limit: int) -> Json:
        """The saved checkpoint, and at most `limit` of its hashes from position `start` on."""
        if start < 0 or not 0 <= limit <= MAX_HASHES_PER_CALL:
            raise StoreError(f"ask for 0 to {MAX_HASHES_PER_CALL} hashes, from position 0 or later")
        log = self._read()
        checkpoint = log.checkpoint.to_dict() if log.checkpoint else None
        return {"checkpoint": checkpoint, "hashes": list(log.hashes[start : start + limit])}

    def _read(self) -> _WitnessedLog:
        return _WitnessedLog.from_json(self._file.read_bytes())
