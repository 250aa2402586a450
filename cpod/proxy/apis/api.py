"""What the gateway needs to know of an API."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from aiohttp import web

from cpod.errors import Refusal
from cpod.proxy.request.exchange import Exchange
from cpod.salesforce.call import ApiCall


@dataclass(frozen=True, slots=True)
class Api:
    """One of Salesforce's APIs: how to serve a call of it, and how it words an error."""

    # It is called again, with a new ApiCall, if the policies change before anything has been forwarded.
    serve: Callable[[Exchange, ApiCall], Awaitable[web.StreamResponse]]
    # Returns a refusal in this API's own shape, or None if the request is not for this API. It goes by the
    # path, since the route may be unknown.
    error_reply: Callable[[web.BaseRequest, Refusal], web.Response | None] | None = None
