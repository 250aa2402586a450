"""A proxy's link to the catalog and the stores. It follows policy changes and keeps leases alive."""

import asyncio
import math
import secrets
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Self

import structlog
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from sqlalchemy import Connection

from cpod.auth.recipients import read_rules_of
from cpod.catalog import Catalog, epochs, erasures
from cpod.catalog.database import PROXY_TIMEOUT
from cpod.catalog.records import KeyChanged
from cpod.catalog.search import BlindIndex, IndexGap
from cpod.errors import Unavailable
from cpod.home import Home
from cpod.runtime.data_keys import DataKeyCache
from cpod.runtime.leases import Lease, clock
from cpod.runtime.rotation_retry import RetryingCatalog, index_for_lease
from cpod.runtime.unlock import PolicyLocked
from cpod.state.snapshot import LoadedPolicy, PolicySnapshot, load_snapshot
from cpod.stores.cluster import KeyDestroyed, KeyRetired, StoreCluster

log = structlog.get_logger()

_POLL_SECONDS = 0.1
_RENEWALS_PER_LEASE = 5


class KeyManager:
    def __init__(self, home: Home) -> None:
        self._lease_seconds = home.config.lease_seconds
        self._holder = secrets.token_hex(8)
        self._database = Catalog.open(home.catalog_url, PROXY_TIMEOUT)
        self._cluster = StoreCluster.open(home)
        self.deployment_key = self._cluster.public_key
        self.catalog = RetryingCatalog(self._database, self._current_index)
        self.data_keys = DataKeyCache(
            self.catalog, self._cluster, self._holder, self._lease_seconds, self.follow
        )
        # Gaps in the index that are known to be on record. Closing one raises the epoch.
        self.recorded_gaps: set[tuple[int, IndexGap]] = set()
        self._view = PolicySnapshot(-1, [])
        self._rules: dict[str, tuple[LoadedPolicy, str]] = {}  # By policy id.
        self._fresh_until = -math.inf
        self._following = asyncio.Lock()
        self._tasks: list[asyncio.Task[None]] = []

    async def __aenter__(self) -> Self:
        await self.follow()
        renewal_seconds = self._lease_seconds / _RENEWALS_PER_LEASE
        self._tasks = [
            asyncio.create_task(_repeat(self.follow, min(_POLL_SECONDS, renewal_seconds))),
            asyncio.create_task(_repeat(self._renew, renewal_seconds)),
        ]
        return self

    async def __aexit__(self, *_: object) -> None:
        self._fresh_until = -math.inf
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self.data_keys.leases.close()
        with suppress(Unavailable):
            await self.catalog.write(epochs.deregister_proxy, self._holder)
        await self.catalog.close()
        self._cluster.close()
        self._database.close()

    async def snapshot(self) -> PolicySnapshot:
        """The policies in force. A proxy that cannot be sure of them serves nothing."""
        if clock() >= self._fresh_until:
            async with self._following:
                if clock() >= self._fresh_until:
                    await self._catch_up()
        return self._view

    def is_current(self, view: PolicySnapshot) -> bool:
        return view is self._view and clock() < self._fresh_until

    async def follow(self) -> PolicySnapshot:
        async with self._following:
            await self._catch_up()
        return self._view

    async def unlock(self, entry: LoadedPolicy, holder_key: X25519PrivateKey | None) -> bool:
        """Whether this holder key opens the policy, as any does if it is not sealed. An outage raises.

        It is false for everyone while the read rules are not those that an operator agreed to.
        """
        if entry.manifest.access_key is None:
            return True
        if holder_key is None or entry.is_ended:
            return False
        try:
            lease = await self._lease(entry)
        except KeyDestroyed:
            return False
        if lease.manifest.access_key is None:  # A rotation has just unsealed it.
            return True
        if self._rules.get(entry.row.id, (None,))[0] is not entry:
            self._rules[entry.row.id] = entry, read_rules_of(entry.policy)
        rules = self._rules[entry.row.id][1]
        return await self.data_keys.unlocker.unlock_for(lease, holder_key) == rules

    async def _lease(self, entry: LoadedPolicy) -> Lease:
        with suppress(KeyChanged, KeyRetired):
            return await self.data_keys.leases.get(entry.manifest)
        await self.follow()
        return await self.data_keys.leases.get(entry.manifest)

    async def _renew(self) -> None:
        self.data_keys.unlocker.expire(self.data_keys.leases.leased_key_ids())
        await self.data_keys.leases.renew()

    async def _current_index(self, policy_id: str) -> BlindIndex:
        entry = (await self.follow()).by_id[policy_id]
        if entry.is_ended:
            raise KeyChanged
        lease = await self.data_keys.leases.get(entry.manifest)
        try:
            return await index_for_lease(lease, self.catalog, self.data_keys.unlocker)
        except PolicyLocked:
            raise KeyChanged from None

    async def _catch_up(self) -> None:
        while True:
            asked = clock()
            try:
                view, erased_epoch, acknowledged = await self.catalog.read(self._read)
            except Exception:
                self._fresh_until = -math.inf
                raise
            if view is not self._view:
                self._view = view
                self.recorded_gaps.clear()
                self.data_keys.unlocker.forget_recipient_lists()
                self.data_keys.clear_after_erasure(erased_epoch)
                self.data_keys.leases.set_current(
                    [entry.manifest for entry in view.by_id.values() if not entry.is_ended]
                )
            if acknowledged:
                self._fresh_until = asked + self._lease_seconds
                return
            self._fresh_until = -math.inf
            await self.catalog.write(epochs.acknowledge_epoch, self._holder, view.epoch, self._lease_seconds)

    def _read(self, db: Connection) -> tuple[PolicySnapshot, int, bool]:
        epoch, acknowledged = epochs.poll_epoch(db, self._holder)
        if epoch == self._view.epoch:
            return self._view, 0, acknowledged
        return load_snapshot(db, epoch, self._view), erasures.latest_erasure_epoch(db), acknowledged


async def _repeat(work: Callable[[], Awaitable[object]], seconds: float) -> None:
    failing = False
    while True:
        await asyncio.sleep(seconds)
        try:
            await work()
            failing = False
        except Exception:
            if not failing:
                log.exception("upkeep_failed", task=work.__name__)
            failing = True
