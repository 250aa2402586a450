"""The liveness and readiness probes, and the report that a process gives of itself."""

import asyncio
from dataclasses import dataclass, field
from typing import Protocol

from aiohttp import web

from cpod.caching import CachedResult, SingleFlight
from cpod.errors import CpodError
from cpod.home import Home
from cpod.proxy.counts import Counts
from cpod.runtime.manager import KeyManager
from cpod.stores.cluster import FragmentState, Manifest, StoreCluster

HEALTH_PATH = "/_cpod/health"
READY_PATH = "/_cpod/ready"
PROBES = (HEALTH_PATH, READY_PATH)
_CHECK_TIMEOUT = 0.4  # Two checks still fit in the second that a probe is usually given.
_STORES_CACHE_SECONDS = 2.0


@dataclass(frozen=True, slots=True)
class ProcessReport:
    """The state of one proxy process, or of all the workers together, for probes and metrics."""

    counts: Counts
    unready_reason: str | None = None  # None if it is ready.
    workers: int = 0
    requests: int = 0
    connections: int = 0
    certificates: dict[str, float] = field(default_factory=dict)  # When each expires, in Unix time.


class RunningProxy(Protocol):
    """What `cpod serve` runs: one proxy, or a supervisor of several."""

    async def report(self) -> ProcessReport: ...

    def begin_drain(self) -> None: ...


def probe_reply(unready_reason: str | None) -> web.Response:
    if unready_reason:
        return web.json_response({"status": "unavailable", "reason": unready_reason}, status=503)
    return web.json_response({"status": "ok"})


class Readiness:
    """Decides whether a proxy should be sent requests.

    It is ready if it follows the catalog and can get the key of at least one live policy. Any key will do,
    because one policy's lost key must not take every proxy out of service.
    """

    def __init__(self, home: Home, keys: KeyManager) -> None:
        self.is_draining = False
        self._home = home
        self._keys = keys
        self._live_manifests: list[Manifest] = []
        self._following: SingleFlight[None, bool] = SingleFlight()
        self._stores_check = CachedResult(
            lambda: asyncio.to_thread(self._has_key_at_stores), _STORES_CACHE_SECONDS, _CHECK_TIMEOUT
        )

    async def unready_reason(self) -> str | None:
        """Returns "draining", "catalog" or "stores", or None if the proxy is ready."""
        if self.is_draining:
            return "draining"
        try:
            async with asyncio.timeout(_CHECK_TIMEOUT):
                follows = await self._following.run(None, self._follows_catalog)
        except TimeoutError:
            follows = False
        if not follows:
            return "catalog"
        needs_stores = self._live_manifests and not self._keys.data_keys.leases.leased_key_ids()
        if needs_stores and not await self._stores_check.get():
            return "stores"
        return None

    async def _follows_catalog(self) -> bool:
        try:
            snapshot = await self._keys.snapshot()
        except CpodError:
            return False
        self._live_manifests = [policy.manifest for policy in snapshot.by_id.values() if not policy.is_ended]
        return True

    def _has_key_at_stores(self) -> bool:
        """Whether the stores that answer have enough fragments of some live key.

        It fetches no fragment, so a probe never brings a key into memory.
        """
        with StoreCluster.open(self._home) as cluster:
            return any(
                list(cluster.fragment_states(manifest).values()).count(FragmentState.PRESENT) >= manifest.k
                for manifest in self._live_manifests
            )
