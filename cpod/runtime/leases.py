"""The KEKs that this process holds, each for as long as k stores keep renewing its lease."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import structlog

from cpod.caching import SingleFlight
from cpod.catalog.records import KeyChanged
from cpod.crypto.index import IndexKey
from cpod.crypto.kek import Kek, LockedKek
from cpod.stores.cluster import KeyDestroyed, LeaseStatus, Manifest, StoreCluster

T = TypeVar("T")
log = structlog.get_logger()

# Unlike the monotonic clock, this one counts time spent asleep, as the stores do.
clock: Callable[[], float] = (
    partial(time.clock_gettime, time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.monotonic
)


@dataclass(eq=False, slots=True)
class Lease:
    manifest: Manifest
    kek: Kek | LockedKek  # A sealed key is locked until a holder comes.
    expires_at: float
    # Keys of this process's own pages that no record has yet. They die with the lease and are never resumed.
    unused_keys: deque[bytes] = field(default_factory=deque)
    keys_made: int = 0
    index_key: IndexKey | None = None
    allocation_lock: asyncio.Lock = field(default_factory=asyncio.Lock)


class KekLeases:
    def __init__(
        self, cluster: StoreCluster, holder: str, seconds: float, on_drop: Callable[[Lease], None]
    ) -> None:
        self._cluster = cluster
        self._holder = holder
        self._seconds = seconds
        self._on_drop = on_drop
        self._held: dict[str, Lease] = {}
        self._wanted: set[str] = set()
        self._current: dict[str, Manifest] = {}  # By policy id.
        self._destroyed: set[str] = set()
        self._first_end = math.inf
        self._acquiring: SingleFlight[str, Lease] = SingleFlight()
        self._acquirers = ThreadPoolExecutor(4, "lease-acquire")
        # One thread, so that a renewal cannot overtake the release that follows it.
        self._keeper = ThreadPoolExecutor(1, "lease-keep")
        self._releasing: dict[str, asyncio.Future[None]] = {}

    def expire(self) -> None:
        """Drops what is overdue. Call it before using a key, with no await in between."""
        now = clock()
        if now >= self._first_end:
            for lease in [lease for lease in self._held.values() if now >= lease.expires_at]:
                log.warning("lease_over", key_id=lease.kek.id)
                self._drop(lease.kek.id)
            self._first_end = min((lease.expires_at for lease in self._held.values()), default=math.inf)

    def is_live(self, lease: Lease) -> bool:
        return self._held.get(lease.kek.id) is lease

    async def get(self, manifest: Manifest) -> Lease:
        """The policy's current key, which after a rotation is newer than `manifest`.

        Raises KeyDestroyed only on the stores' signed word, and Unavailable for any outage.
        """
        while True:
            manifest = self._current.get(manifest.policy_id, manifest)
            self.expire()
            if lease := self._held.get(manifest.key_id):
                return lease
            if manifest.key_id in self._destroyed:
                raise KeyDestroyed(f"The key of policy {manifest.policy} has been destroyed.")
            try:
                return await self._acquiring.run(manifest.key_id, partial(self._acquire, manifest))
            except KeyChanged:
                if not self._is_replaced(manifest):
                    raise

    async def renew(self) -> None:
        self.expire()
        leases = list(self._held.values())
        if not leases:
            return
        # Counted from before the request, so that it ends here no later than it does at the stores.
        until = clock() + self._seconds
        manifests = [lease.manifest for lease in leases]
        standings = await _run(self._keeper, self._cluster.renew, manifests, self._holder, self._seconds)
        self.expire()
        for lease in filter(self.is_live, leases):
            if standings[lease.kek.id] is LeaseStatus.LEASED:
                lease.expires_at = until
            elif standings[lease.kek.id] is LeaseStatus.DESTROYED:
                self._destroyed.add(lease.kek.id)
        self._release([key_id for key_id in self._held if key_id in self._destroyed])

    def set_current(self, current: Collection[Manifest]) -> None:
        self._current = {manifest.policy_id: manifest for manifest in current}
        self.keep_only({manifest.key_id for manifest in current})
        # A key that was unlocked under one manifest must not be served under an edited one.
        self._release([key_id for key_id, lease in self._held.items() if self._is_replaced(lease.manifest)])

    def leased_key_ids(self) -> set[str]:
        return set(self._held)

    def discard_unused(self) -> None:
        for lease in self._held.values():
            lease.unused_keys.clear()
            lease.keys_made = 0

    def keep_only(self, key_ids: set[str]) -> None:
        """Drops every other key at once. The stores are told in the background."""
        self._wanted = key_ids
        self._release([key_id for key_id in self._held if key_id not in key_ids])

    async def close(self) -> None:
        self.keep_only(set())
        await asyncio.gather(*self._releasing.values(), return_exceptions=True)
        self._acquirers.shutdown()
        self._keeper.shutdown()

    async def _acquire(self, manifest: Manifest) -> Lease:
        # A release that arrived after this request would erase the stores' record of the new lease.
        if releasing := self._releasing.pop(manifest.key_id, None):
            await asyncio.wait([releasing])
        until = clock() + self._seconds
        try:
            kek = await _run(self._acquirers, self._cluster.acquire, manifest, self._holder, self._seconds)
        except KeyDestroyed:
            self._destroyed.add(manifest.key_id)
            raise
        lease = self._held[kek.id] = Lease(manifest, kek, until)
        self._first_end = min(self._first_end, until)
        if kek.id not in self._wanted or self._is_replaced(manifest):
            self._release([kek.id])
            raise KeyChanged
        return lease

    def _is_replaced(self, manifest: Manifest) -> bool:
        return self._current.get(manifest.policy_id, manifest) != manifest

    def _release(self, key_ids: list[str]) -> None:
        for key_id in key_ids:
            self._drop(key_id)
        if key_ids:
            told = _run(self._keeper, self._cluster.drop_leases, key_ids, self._holder)
            self._releasing.update(dict.fromkeys(key_ids, told))

    def _drop(self, key_id: str) -> None:
        self._on_drop(self._held.pop(key_id))


def _run(pool: ThreadPoolExecutor, work: Callable[..., T], *args: Any) -> asyncio.Future[T]:
    return asyncio.get_running_loop().run_in_executor(pool, work, *args)
