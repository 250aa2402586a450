"""A store's record of which process may have which key in memory, and until when."""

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
    """Seconds since the machine started, counting time asleep where the system can."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


class _Lease(NamedTuple):
    """A lease of `seconds`, with the wall clock and the uptime at which it was granted."""

    seconds: float
    time: float
    uptime: float
    released: bool = False

    def remaining(self) -> float:
        """Seconds left by whichever clock gives more, so that no reboot or change of time cuts it short."""
        uptime_now, by_clock = uptime(), time.time() - self.time
        # A smaller uptime means a reboot, and then the grant is at least as old as the new uptime.
        by_uptime = uptime_now - self.uptime if uptime_now >= self.uptime else uptime_now
        return max(0.0, self.seconds - (min(by_uptime, by_clock) if by_clock >= 0 else by_uptime))


class LeaseFiles:
    """The leases that a store has granted. Callers have the store's lock.

    A holder is the process that has a lease. Each has one file, so that renewing all of its keys is one
    write.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def grant(self, key_ids: Iterable[str], holder: str, seconds: float, *, durable: bool) -> None:
        """Starts or renews the holder's leases. A lease that has more time left is never shortened."""
        if not 0 < seconds <= MAX_LEASE_SECONDS:
            raise StoreError(f"a lease lasts more than 0 and at most {MAX_LEASE_SECONDS} seconds")
        _, leases = _read(self._file(holder))
        granted = _Lease(seconds, time.time(), uptime())
        for key_id in key_ids:
            earlier = leases.get(key_id)
            was_longer = earlier and not earlier.released and earlier.seconds > seconds
            remaining = earlier.remaining() if earlier and was_longer else 0
            leases[key_id] = granted._replace(seconds=remaining) if remaining > seconds else granted
        self._save(holder, leases, durable)

    def release(self, key_ids: Iterable[str], holder: str, *, durable: bool) -> None:
        """Notes that the holder has dropped these keys, which ends its leases early."""
        _, leases = _read(self._file(holder))
        for key_id in leases.keys() & key_ids:
            leases[key_id] = leases[key_id]._replace(released=True)
        self._save(holder, leases, durable)

    def remaining(self, key_id: str) -> float:
        """Seconds until the last lease on the key ends, or 0 if none is running."""
        return max(
            (lease.remaining() for lease in self._leases_on(key_id).values() if not lease.released),
            default=0.0,
        )

    def holders(self, key_id: str) -> dict[str, bool]:
        """The holders whose lease on the key has time left, and whether each has ended it early."""
        return {holder: lease.released for holder, lease in self._leases_on(key_id).items()}

    def _leases_on(self, key_id: str) -> dict[str, _Lease]:
        """The key's leases that have time left, by holder. It also removes files that are of no more use."""
        found = {}
        for file in list(self._folder.iterdir()):
            if "." in file.name:
                # The temporary file of a write that was killed. It must not hide the holder's real file.
                file.unlink()
                continue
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
    """A file's holder, and its leases that have time left, by key id."""
    try:
        record = json.loads(file.read_bytes())
    except (FileNotFoundError, ValueError):  # Only a write that was never synced leaves a torn file.
        return "", {}
    rows = {key_id: tuple(row) for key_id, row in record["leases"].items()}
    # Leases that were renewed together are alike, so the time left is worked out once for them all.
    running = {row: lease for row in set(rows.values()) if (lease := _Lease(*row)).remaining()}
    return record["holder"], {key_id: running[row] for key_id, row in rows.items() if row in running}
