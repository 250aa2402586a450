"""A proxy's check that its catalog has every policy that the stores know of."""

import asyncio
import math

import structlog

from cpod.caching import SingleFlight
from cpod.catalog import Catalog
from cpod.errors import CpodError, Refusal
from cpod.runtime.leases import clock
from cpod.state import lost_policies
from cpod.state.lost_policies import LostPolicies
from cpod.stores.cluster import StoreCluster

log = structlog.get_logger()

_RETRY_SECONDS = 1.0


class PolicyCheck:
    """Asks the stores whether the catalog has lost policies, and remembers a good answer until `reset`.

    The `KeyManager` resets it whenever this process may have missed a change of the policies.
    """

    def __init__(self, catalog: Catalog, cluster: StoreCluster) -> None:
        self.has_passed = False
        self._catalog = catalog
        self._cluster = cluster
        self._resets = 0
        self._asking: SingleFlight[int, LostPolicies | None] = SingleFlight()
        self._lost: LostPolicies | None = None
        self._retry_at = -math.inf

    def reset(self) -> None:
        self.has_passed, self._retry_at = False, -math.inf
        self._resets += 1

    async def find_lost(self) -> LostPolicies | None:
        """What the catalog lacks, if anything. Raises Unavailable if too few stores answer."""
        while not self.has_passed and clock() >= self._retry_at:
            resets = self._resets
            lost = await self._asking.run(resets, lambda: asyncio.to_thread(self._ask_stores))
            if resets == self._resets:
                if lost and lost != self._lost:
                    log.error("policies_lost", error=lost.explain())
                self._lost, self.has_passed = lost, lost is None
                self._retry_at = clock() + _RETRY_SECONDS
        return self._lost

    async def require_passed(self) -> None:
        """Refuses a client's request unless the catalog is known to have every policy."""
        if await self.find_lost():
            raise Refusal(
                "CPOD_POLICIES_LOST",
                "cpod's catalog has lost some policies, so it cannot tell which values to encrypt. Nothing "
                "was sent. The administrator must apply the policy files again: see `cpod doctor`.",
                status=503,
            )

    async def run_early(self) -> None:
        """Checks before the first request, which then need not wait for it. An outage is only logged."""
        try:
            await self.find_lost()
        except CpodError as error:
            log.warning("policies_unchecked", error=str(error))

    def _ask_stores(self) -> LostPolicies | None:
        return lost_policies.ask_stores(self._catalog, self._cluster).find_lost()
