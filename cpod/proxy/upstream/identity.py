"""Finds out which Salesforce user is calling.

cpod encrypts and decrypts only for a session that the pinned org vouches for.
"""

import re
import time
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from urllib.parse import quote

import orjson
import structlog

from cpod.caching import SingleFlight, trim_cache
from cpod.ids import short_id
from cpod.proxy.upstream.client import Upstream, UpstreamFailure
from cpod.proxy.upstream.errors import error_for_reply, raise_if_temporary
from cpod.proxy.upstream.pinned_org import PinnedOrg
from cpod.salesforce.jsonbody import dig

log = structlog.get_logger()

_TRUST_SECONDS = 60
_MAX_CALLERS = 10_000
_DATA = "/services/data/v59.0"
_PURPOSE = "ask who is calling"
_IDENTITY_PATH = re.compile(r"/id/(\w+)/(\w+)\Z", re.ASCII)


@dataclass(frozen=True, slots=True)
class Caller:
    """The Salesforce user whose session a request carries."""

    user_id: str
    username: str
    credential: str = field(repr=False)
    trusted_until: float  # In `time.monotonic()`. After this, Salesforce is asked again.
    org_id: str = ""  # In 15 characters.


class CallerCache:
    """Asks Salesforce whose a session is, and remembers the answer for a minute."""

    def __init__(self, upstream: Upstream, org: PinnedOrg) -> None:
        self._upstream = upstream
        self._org = org
        self._known: dict[str, Caller] = {}
        self._asking: SingleFlight[str, Caller | None] = SingleFlight()
        self._profiles: dict[Caller, str | None] = {}  # Each lasts as long as the trust in its caller.
        self._asking_profile: SingleFlight[Caller, str | None] = SingleFlight()

    async def identify(self, credential: str | None) -> Caller | None:
        """Returns the caller, or None if Salesforce does not know the session. Refuses another org's."""
        if not credential:
            return None
        caller = self._known.get(credential)
        if caller and time.monotonic() < caller.trusted_until:
            await self._org.require(caller.org_id)  # Another may have been pinned since.
            return caller
        self.forget(credential)
        return await self._asking.run(credential, partial(self._ask_identity, credential))

    async def profile(self, caller: Caller) -> str | None:
        """Returns the name of the caller's profile, or None if the caller may not see it."""
        if caller in self._profiles:
            return self._profiles[caller]
        return await self._asking_profile.run(caller, partial(self._ask_profile, caller))

    async def _ask_profile(self, caller: Caller) -> str | None:
        name = await self._read_user(caller.user_id, caller.credential, "Profile", "Name")
        if name is None:
            log.warning("profile_unknown", user=caller.user_id)
        self._profiles[caller] = name
        trim_cache(self._profiles, _MAX_CALLERS)
        return name

    def forget(self, credential: str) -> None:
        """Stops trusting a session, so that its next request is checked with Salesforce."""
        self._known.pop(credential, None)

    async def _ask_identity(self, credential: str) -> Caller | None:
        status, body = await self._upstream.fetch("/services/oauth2/userinfo", credential)
        if status == 403:  # The answer to a bad token, and perhaps to a good one whose only scope is `api`.
            return await self._ask_rest(credential)
        if status == 401:
            return None
        info = _parse_reply(status, body)
        user_id = str(dig(info, "user_id"))
        org_id = await self._check_org(str(dig(info, "organization_id")), user_id)
        return self._trust(org_id, user_id, str(dig(info, "preferred_username") or ""), credential)

    async def _ask_rest(self, credential: str) -> Caller | None:
        """Identifies the caller by the identity URL in REST's list of resources.

        The URL's path has the ids of the org and the user. It is never fetched, so its host does not matter.
        """
        status, body = await self._upstream.fetch(f"{_DATA}/", credential)
        if status == 401:
            return None
        ids = _IDENTITY_PATH.search(str(dig(_parse_reply(status, body), "identity")))
        org_id, user_id = ids.groups() if ids else ("", "")
        org_id = await self._check_org(org_id, user_id)
        username = await self._read_user(user_id, credential, "Username")
        if username is None:
            log.warning("username_unknown", user=user_id)
        return self._trust(org_id, user_id, username or "", credential)

    async def _check_org(self, given_org: str, user_id: str) -> str:
        """Returns the org's short id. Refuses a user of another org than the pinned one."""
        org_id = short_id(given_org)
        if org_id is None or short_id(user_id) is None:
            raise UpstreamFailure("the caller's identity names no org or no user")
        await self._org.require(org_id)
        return org_id

    def _trust(self, org_id: str, user_id: str, username: str, credential: str) -> Caller:
        caller = self._known[credential] = Caller(
            user_id, username, credential, time.monotonic() + _TRUST_SECONDS, org_id
        )
        trim_cache(self._known, _MAX_CALLERS)
        return caller

    async def _read_user(self, user_id: str, credential: str, *field_path: str) -> str | None:
        """Returns a field of the caller's User record, or None if the caller may not see it."""
        query = quote(f"SELECT {'.'.join(field_path)} FROM User WHERE Id = '{short_id(user_id)}'")  # noqa: S608
        status, body = await self._upstream.fetch(f"{_DATA}/query?q={query}", credential)
        if status == 401:
            self.forget(credential)
        if status == 400:
            raise_if_temporary(status, body, _PURPOSE)  # An outage must not look like a lack of rights.
            return None
        value = dig(_parse_reply(status, body), "records", 0, *field_path)
        return None if value is None else str(value)


def _parse_reply(status: int, body: bytes) -> Any:
    if status != 200:
        raise error_for_reply(status, body, _PURPOSE)
    try:
        return orjson.loads(body)
    except orjson.JSONDecodeError:
        raise UpstreamFailure("the caller's identity could not be read") from None
