"""Finds out which Salesforce user is calling.

cpod encrypts and decrypts only for a session that the pinned org vouches for. The org is pinned in the
catalog on first use: it is the configured `org_id`, or else the first caller's org.
"""

import time
from dataclasses import dataclass, field
from functools import partial
from urllib.parse import quote

import orjson
import structlog

from cpod.caching import SingleFlight, trim_cache
from cpod.catalog import records
from cpod.catalog.aio import ThreadedCatalog
from cpod.errors import Refusal
from cpod.ids import short_id
from cpod.proxy.upstream.client import Upstream, UpstreamFailure

log = structlog.get_logger()

_TRUST_SECONDS = 60
_MAX_CALLERS = 10_000


@dataclass(frozen=True, slots=True)
class Caller:
    """The Salesforce user whose session a request carries."""

    user_id: str
    username: str
    credential: str = field(repr=False)
    trusted_until: float  # In `time.monotonic()`. After this, Salesforce is asked again.


def invalid_session() -> Refusal:
    """Returns Salesforce's own error for an expired session, on which clients log in again."""
    return Refusal("INVALID_SESSION_ID", "Session expired or invalid", status=401)


class CallerCache:
    """Asks Salesforce whose a session is, and remembers the answer for a minute."""

    def __init__(self, upstream: Upstream, catalog: ThreadedCatalog, org_id: str | None) -> None:
        self._upstream = upstream
        self._catalog = catalog
        self._configured_org = org_id and short_id(org_id)
        self._pinned_org: str | None = None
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
            return caller
        self.forget(credential)
        return await self._asking.run(credential, partial(self._ask_identity, credential))

    async def profile(self, caller: Caller) -> str | None:
        """Returns the name of the caller's profile, or None if Salesforce does not let the caller see it."""
        if caller in self._profiles:
            return self._profiles[caller]
        return await self._asking_profile.run(caller, partial(self._ask_profile, caller))

    async def _ask_profile(self, caller: Caller) -> str | None:
        query = quote(f"SELECT Profile.Name FROM User WHERE Id = '{short_id(caller.user_id)}'")  # noqa: S608
        status, body = await self._upstream.fetch(f"/services/data/v59.0/query?q={query}", caller.credential)
        if status == 401:
            self.forget(caller.credential)
            raise invalid_session()
        if status not in (200, 400):  # An outage must not look like a lack of rights.
            raise UpstreamFailure(f"status {status} when cpod asked for the caller's profile")
        try:
            name = str(orjson.loads(body)["records"][0]["Profile"]["Name"])
        except (ValueError, LookupError, TypeError):
            log.warning("profile_unknown", user=caller.user_id)
            name = None
        self._profiles[caller] = name
        trim_cache(self._profiles, _MAX_CALLERS)
        return name

    def forget(self, credential: str) -> None:
        """Stops trusting a session, so that its next request is checked with Salesforce."""
        self._known.pop(credential, None)

    async def _ask_identity(self, credential: str) -> Caller | None:
        status, body = await self._upstream.fetch("/services/oauth2/userinfo", credential)
        if status in (401, 403):
            return None
        try:
            info = orjson.loads(body)
            org_id, user_id = short_id(info["organization_id"]), str(info["user_id"])
        except (ValueError, LookupError, TypeError):
            org_id = None
        if status != 200 or org_id is None:
            raise UpstreamFailure(f"userinfo answered {status} and named no org")
        if self._pinned_org is None:
            self._pinned_org = await self._catalog.write(records.pin_org, self._configured_org or org_id)
        if org_id != self._pinned_org or self._configured_org not in (None, org_id):
            raise Refusal(
                "CPOD_WRONG_ORG", "This session belongs to another org than cpod serves.", status=403
            )
        username = str(info.get("preferred_username", ""))
        caller = Caller(user_id, username, credential, time.monotonic() + _TRUST_SECONDS)
        self._known[credential] = caller
        trim_cache(self._known, _MAX_CALLERS)
        return caller
