"""Liveness and readiness."""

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
_PATIENCE_SECONDS = 0.4  # Twice over, it is still within the second that a probe is usually given.
_SURVEY_SECONDS = 2.0


@dataclass(frozen=True, slots=True)
class ProcessReport:
    """How one process stands, or several together."""

    counts: Counts
    unready_reason: str | None = None  # To readiness.
    workers: int = 0
    requests: int = 0
    connections: int = 0
    certificates: dict[str, float] = field(default_factory=dict)  # When each expires, in Unix time.


class Service(Protocol):
    """One proxy, or a supervisor of several."""

    async def report(self) -> ProcessReport: ...

    def begin_drain(self) -> None: ...


def probe_reply(obstacle: str | None) -> web.Response:
    if obstacle:
        return web.json_response({"status": "unavailable", "reason": obstacle}, status=503)
    return web.json_response({"status": "ok"})


class Readiness:
    """One policy's lost key must not take every proxy out of service, so any key within reach will do."""

    def __init__(self, home: Home, keys: KeyManager) -> None:
        self.is_draining = False
        self._home = home
        self._keys = keys
        self._live: list[Manifest] = []
        self._following: SingleFlight[None, bool] = SingleFlight()
        self._stores = CachedResult(
            lambda: asyncio.to_thread(self._survey), _SURVEY_SECONDS, _PATIENCE_SECONDS
        )

    async def unready_reason(self) -> str | None:
        if self.is_draining:
            return "draining"
        try:
            async with asyncio.timeout(_PATIENCE_SECONDS):
                follows = await self._following.run(None, self._follows_catalog)
        except TimeoutError:
            follows = False
        if not follows:
            return "catalog"
        if self._live and not self._keys.data_keys.leases.leased_key_ids() and not await self._stores.get():
            return "stores"
        return None

    async def _follows_catalog(self) -> bool:
        try:
            view = await self._keys.snapshot()
        except CpodError:
            return False
        self._live = [entry.manifest for entry in view.by_id.values() if not entry.is_ended]
        return True

    def _survey(self) -> bool:
        """Fetches no fragment, so a probe never brings a key into memory."""
        with StoreCluster.open(self._home) as cluster:
            return any(
                list(cluster.fragment_states(key).values()).count(FragmentState.PRESENT) >= key.k
                for key in self._live
            )
