"""Works out what a caller may read and write, and records what it was shown."""

import asyncio
from functools import partial

from cpod.auth.client_tokens import Presented
from cpod.caching import SingleFlight, trim
from cpod.policy.authorization import Identity
from cpod.proxy.upstream.identity import Caller, Callers
from cpod.runtime.access_log import AccessLog, Who
from cpod.runtime.decrypt import Shown
from cpod.runtime.manager import KeyManager
from cpod.state.permissions import UNRESTRICTED, Permit
from cpod.state.snapshot import View
from cpod.state.versions import require_signed

_MAX_PERMITS = 2000


class Guard:
    def __init__(self, keys: KeyManager, callers: Callers, closing: asyncio.Event) -> None:
        self._keys = keys
        self._callers = callers
        self._deployment_key = keys.deployment_key
        self._log = AccessLog(keys.catalog, closing)
        self._checked = View(-1, [])
        self._checking: SingleFlight[View, None] = SingleFlight()
        self._permits: dict[tuple[object, ...], Permit] = {}

    async def permit(self, view: View, caller: Caller | None, presented: Presented | None) -> Permit:
        """Raises Unavailable if the view holds a policy that the deployment did not sign."""
        if view is not self._checked:
            await self._checking.run(view, partial(self._check, view))
        if not (view.is_controlled or presented):
            return UNRESTRICTED
        is_operator = presented is not None and presented.is_operator
        permit = UNRESTRICTED if is_operator else await self._by_rules(view, caller, presented)
        if not view.sealed:
            return permit
        # Asked each time: a key that is in memory for another caller opens nothing for this one.
        locked = {
            entry.row.name
            for entry in view.sealed
            if entry.row.name not in permit.locked
            and not (presented and await self._keys.unlock(entry, presented.holder_key))
        }
        return permit.locking(locked)

    def record(self, caller: Caller, presented: Presented | None, shown: Shown) -> None:
        token = (presented.client.id, presented.client.name) if presented else ()
        self._log.note(Who(caller.user_id[:15], caller.username, *token), shown.opened, shown.restricted)

    async def _check(self, view: View) -> None:
        known = self._checked.by_id
        changed = [entry for key, entry in view.by_id.items() if known.get(key) is not entry]
        if changed:
            await self._keys.catalog.read(require_signed, changed, self._deployment_key)
        self._checked = view
        self._permits.clear()

    async def _by_rules(self, view: View, caller: Caller | None, presented: Presented | None) -> Permit:
        profile = await self._callers.profile(caller) if caller and view.asks_for_profile else None
        username, user_id = (caller.username, caller.user_id) if caller else (None, None)
        client = presented.client if presented else None
        key = (view, username, user_id, profile, client and client.signature)
        if (permit := self._permits.get(key)) is None:
            attributes, customer = (client.attributes, client.customer) if client else ({}, None)
            identity = Identity(username, user_id, profile, attributes, customer)
            permit = self._permits[key] = Permit.by_rules(view, identity)
            trim(self._permits, _MAX_PERMITS)
        return permit
