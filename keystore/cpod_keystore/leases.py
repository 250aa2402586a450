"""A store's record of who may have which key in memory, and until when. Callers hold the store's lock."""

import hashlib
import json
import re
import time
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from cpod_keystore import disk
from cpod_keystore.protocol.store import MAX_LEASE_SECONDS, StoreError

_TYPE = "cpod/leases/v1"
_HOLDER = re.compile(r"[^\x00-\x1f\x7f-\x9f\ud800-\udfff]{1,256}")


def uptime() -> float:
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


class _Lease(NamedTuple):
    seconds: float
    time: float
    uptime: float
    released: bool = False

    def left(self) -> float:
        """The longer of two reckonings, so that neither setting the clock nor a reboot cuts a lease short."""
        up, by_clock = uptime(), time.time() - self.time
        by_uptime = up - self.uptime if up >= self.uptime else up  # At least this long since the grant.
        return max(0.0, self.seconds - (min(by_uptime, by_clock) if by_clock >= 0 else by_uptime))


class LeaseFiles:
    """One file for each holder, so that renewing all of its keys is one write."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def grant(self, key_ids: Iterable[str], holder: str, seconds: float, *, durable: bool) -> None:
        if not 0 < seconds <= MAX_LEASE_SECONDS:
            raise StoreError(f"a lease lasts more than 0 and at most {MAX_LEASE_SECONDS} seconds")
        _, leases = _read(self._file(holder))
        granted = _Lease(seconds, time.time(), uptime())
        for key_id in key_ids:
            earlier = leases.get(key_id)
            left = earlier.left() if earlier and not earlier.released and earlier.seconds > seconds else 0
            leases[key_id] = granted._replace(seconds=left) if left > seconds else granted
        self._save(holder, leases, durable)

    def release(self, key_ids: Iterable[str], holder: str, *, durable: bool) -> None:
        _, leases = _read(self._file(holder))
        for key_id in leases.keys() & key_ids:
            leases[key_id] = leases[key_id]._replace(released=True)
        self._save(holder, leases, durable)

    def remaining(self, key_id: str) -> float:
        return max((lease.left() for lease in self._on(key_id).values() if not lease.released), default=0.0)

    def holders(self, key_id: str) -> dict[str, bool]:
        """Whose lease has not reached its end, and whether each has released it."""
        return {holder: lease.released for holder, lease in self._on(key_id).items()}

    def _on(self, key_id: str) -> dict[str, _Lease]:
        found = {}
        for file in list(self._folder.iterdir()):
            holder, leases = _read(file)
            if not leases:
                file.unlink()  # Left by a holder that has stopped.
            elif key_id in leases:
                found[holder] = leases[key_id]
        return found

    def _file(self, holder: str) -> Path:
        if not _HOLDER.fullmatch(holder):
            raise StoreError("a holder's name has 1 to 256 characters, and no control character")
        return self._folder / hashlib.sha256(holder.encode()).hexdigest()

    def _save(self, holder: str, leases: dict[str, _Lease], durable: bool) -> None:
        if leases:
            record = {"type": _TYPE, "holder": holder, "leases": leases}
            disk.write_atomically(self._file(holder), json.dumps(record), durable=durable)
        else:
            self._file(holder).unlink(missing_ok=True)


def _read(file: Path) -> tuple[str, dict[str, _Lease]]:
    try:
        record = json.loads(file.read_bytes())
    except (FileNotFoundError, ValueError):  # Only a write that was never synced leaves a torn file.
        return "", {}
    rows = {key_id: tuple(row) for key_id, row in record["leases"].items()}
    # Leases that were renewed together are alike, so each is reckoned once.
    running = {row: lease for row in set(rows.values()) if (lease := _Lease(*row)).left()}
    return record["holder"], {key_id: running[row] for key_id, row in rows.items() if row in running}
