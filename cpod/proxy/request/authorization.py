"""Works out what a caller may read and write, and records what it was shown."""

import asyncio
from functools import partial

from cpod.auth.client_tokens import ClientCredential
from cpod.caching import SingleFlight, trim_cache
from cpod.policy.authorization import CallerIdentity
from cpod.proxy.upstream.identity import Caller, CallerCache
from cpod.runtime.access_log import AccessLog, LoggedCaller
from cpod.runtime.decrypt import AccessCounts
from cpod.runtime.manager import KeyManager
from cpod.state.permissions import UNRESTRICTED, Permissions
from cpod.state.snapshot import PolicySnapshot
from cpod.state.versions import require_signed_policies

_MAX_PERMITS = 2000


class CallerAuthorizer:
    def __init__(self, keys: KeyManager, callers: CallerCache, closing: asyncio.Event) -> None:
        self._keys = keys
        self._callers = callers
        self._deployment_key = keys.deployment_key
        self._log = AccessLog(keys.catalog, closing)
        self._checked = PolicySnapshot(-1, [])
        self._checking: SingleFlight[PolicySnapshot, None] = SingleFlight()
        self._permits: dict[tuple[object, ...], Permissions] = {}

    async def permit(
        self, view: PolicySnapshot, caller: Caller | None, presented: ClientCredential | None
    ) -> Permissions:
        """Raises Unavailable if the view holds a policy that the deployment did not sign."""
        if view is not self._checked:
            await self._checking.run(view, partial(self._check, view))
        if not (view.has_access_control or presented):
            return UNRESTRICTED
        is_operator = presented is not None and presented.is_operator
        permit = UNRESTRICTED if is_operator else await self._by_rules(view, caller, presented)
        if not view.sealed_policies:
            return permit
        # Asked each time: a key that is in memory for another caller opens nothing for this one.
        locked = {
            entry.row.name
            for entry in view.sealed_policies
            if entry.row.name not in permit.locked
            and not (presented and await self._keys.unlock(entry, presented.recipient_key))
        }
        return permit.with_locked(locked)

    def log_access(self, caller: Caller, presented: ClientCredential | None, shown: AccessCounts) -> None:
        token = (presented.client.id, presented.client.name) if presented else ()
        self._log.record(
            LoggedCaller(caller.user_id[:15], caller.username, *token), shown.decrypted, shown.restricted
        )

    async def _check(self, view: PolicySnapshot) -> None:
        known = self._checked.by_id
        changed = [entry for key, entry in view.by_id.items() if known.get(key) is not entry]
        if changed:
            await self._keys.catalog.read(require_signed_policies, changed, self._deployment_key)
        self._checked = view
        self._permits.clear()

    async def _by_rules(
        self, view: PolicySnapshot, caller: Caller | None, presented: ClientCredential | None
    ) -> Permissions:
        profile = await self._callers.profile(caller) if caller and view.asks_for_profile else None
        username, user_id = (caller.username, caller.user_id) if caller else (None, None)
        client = presented.client if presented else None
        key = (view, username, user_id, profile, client and client.signature)
        if (permit := self._permits.get(key)) is None:
            attributes, customer = (client.attributes, client.customer) if client else ({}, None)
            identity = CallerIdentity(username, user_id, profile, attributes, customer)
            permit = self._permits[key] = Permissions.from_rules(view, identity)
            trim_cache(self._permits, _MAX_PERMITS)
        return permit
