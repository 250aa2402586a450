"""Checks callers' orgs against the pinned one, which `cpod repin` may change while the proxy runs."""

from cpod.catalog import pinned_org
from cpod.runtime.manager import KeyManager
from cpod.state.pinned_org import require_pinned_org


class PinnedOrg:
    """Remembers which org is served, and reads that again in each new epoch."""

    def __init__(self, keys: KeyManager, setting: str | None, deployment_key: str) -> None:
        self._keys = keys
        self._setting = setting
        self._deployment_key = deployment_key
        self._served: tuple[str, int] | None = None  # The org's id, and the last epoch in which it was so.

    async def require(self, org_id: str) -> None:
        """Raises a Refusal unless this org is the one that is served."""
        epoch = (await self._keys.snapshot()).epoch
        if self._served == (org_id, epoch):
            return
        is_known = self._served is not None and self._served[0] == org_id
        if not (is_known and await self._keys.catalog.read(pinned_org.get_org) == org_id):
            await self._keys.catalog.write(require_pinned_org, org_id, self._setting, self._deployment_key)
        self._served = (org_id, epoch)
