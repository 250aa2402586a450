"""The log's leaf hashes, by which a store refuses a rewritten log. Callers hold the store's lock."""

from pathlib import Path
from typing import Literal

from cpod_keystore import disk
from cpod_keystore.protocol.formats import Checkpoint
from cpod_keystore.protocol.merkle import root_of
from cpod_keystore.protocol.statements import Document, Hex32, Json
from cpod_keystore.protocol.store import MAX_HASHES_PER_CALL, StoreError

MAX_LOG_ENTRIES = 400_000  # As many as fit in one document.


class _Log(Document):
    type: Literal["cpod/witnessed/v1"] = "cpod/witnessed/v1"
    checkpoint: Checkpoint | None
    hashes: tuple[Hex32, ...]


class Witness:
    """The file is made with the store. Were a lost one to count as empty, any log would extend it."""

    def __init__(self, file: Path) -> None:
        self._file = file

    def create(self) -> None:
        disk.write_atomically(self._file, _Log(checkpoint=None, hashes=()).to_json())

    def accept(self, checkpoint: Checkpoint, start: int, hashes: list[str]) -> None:
        """Returns only if the checkpoint is of a prefix of the log, or of an extension, which is kept."""
        if len(hashes) > MAX_HASHES_PER_CALL or checkpoint.size > MAX_LOG_ENTRIES:
            raise StoreError(f"a log has at most {MAX_LOG_ENTRIES} entries, {MAX_HASHES_PER_CALL} to a call")
        held = self._read().hashes
        if not 0 <= start <= len(held) or start + len(hashes) != checkpoint.size:
            raise StoreError(f"the hashes must run from at most {len(held)} to the checkpoint's size")
        # What is held comes first, so that nothing sent can take its place.
        log = _Log.from_dict(
            _Log(checkpoint=checkpoint, hashes=()).to_dict()
            | {"hashes": [*held[: checkpoint.size], *hashes[len(held) - start :]]}
        )
        if root_of(map(bytes.fromhex, log.hashes)).hex() != checkpoint.root:
            raise StoreError("the checkpoint is of a log that differs from the one it has witnessed")
        if checkpoint.size > len(held):
            disk.write_atomically(self._file, log.to_json())

    def page(self, start: int, limit: int) -> Json:
        if start < 0 or not 0 <= limit <= MAX_HASHES_PER_CALL:
            raise StoreError(f"ask for 0 to {MAX_HASHES_PER_CALL} hashes, from position 0 or later")
        log = self._read()
        checkpoint = log.checkpoint.to_dict() if log.checkpoint else None
        return {"checkpoint": checkpoint, "hashes": list(log.hashes[start : start + limit])}

    def _read(self) -> _Log:
        return _Log.from_json(self._file.read_bytes())
