"""What the gateway needs to know of an API."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from aiohttp import web

from cpod.errors import Refusal
from cpod.proxy.request.exchange import Exchange
from cpod.salesforce.call import ApiCall


@dataclass(frozen=True, slots=True)
class Api:
    # It is called again, with a fresh Call, if the policies change before anything has been forwarded.
    serve: Callable[[Exchange, ApiCall], Awaitable[web.StreamResponse]]
    # A refusal in this API's own shape, or None if the request is not for it. The route may be unknown.
    error_reply: Callable[[web.BaseRequest, Refusal], web.Response | None] | None = None
