"""A store's record of who may have which key in memory, and until when. Callers hold the store's lock."""

import hashlib
import json
import time
from collections.abc import Iterable
from pathlib import Path

from cpod_keystore import disk
from cpod_keystore.store import MAX_LEASE_SECONDS, StoreError

_TYPE = "cpod/leases/v1"


class Leases:
    """One file for each holder, so that renewing all of its keys is one write.

    Writes are not synced: the power cut that loses one also ends every holder on this machine.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def grant(self, key_ids: Iterable[str], holder: str, seconds: float) -> None:
        if not 0 < seconds <= MAX_LEASE_SECONDS:
            raise StoreError(f"a lease lasts more than 0 and at most {MAX_LEASE_SECONDS} seconds")
        ends = _running(self._file(holder))
        end = time.time() + seconds
        for key_id in key_ids:
            ends[key_id] = max(end, ends.get(key_id, 0))
        self._save(holder, ends)

    def release(self, key_ids: Iterable[str], holder: str) -> None:
        ends = _running(self._file(holder))
        for key_id in key_ids:
            ends.pop(key_id, None)
        self._save(holder, ends)

    def remaining(self, key_id: str) -> float:
        last = 0.0
        for file in list(self._folder.iterdir()):
            if ends := _running(file):
                last = max(last, ends.get(key_id, 0))
            else:
                file.unlink()  # Left by a holder that died.
        return max(0.0, last - time.time())

    def _file(self, holder: str) -> Path:
        return self._folder / hashlib.sha256(holder.encode()).hexdigest()

    def _save(self, holder: str, ends: dict[str, float]) -> None:
        if ends:
            record = {"type": _TYPE, "holder": holder, "until": ends}
            disk.replace(self._file(holder), json.dumps(record), durable=False)
        else:
            self._file(holder).unlink(missing_ok=True)


def _running(file: Path) -> dict[str, float]:
    try:
        ends = json.loads(file.read_bytes())["until"]
    except (FileNotFoundError, ValueError):  # Only a power cut or an unfinished grant leaves a torn file.
        return {}
    moment = time.time()
    return {key_id: end for key_id, end in ends.items() if end > moment}
