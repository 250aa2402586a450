"""The REST API: parse, protect, forward, bind, relay."""

import asyncio
from typing import Any

import orjson
import structlog
from aiohttp import web

from cpod.errors import Refusal
from cpod.proxy.apis.api import Api
from cpod.proxy.exchange import Exchange
from cpod.proxy.protection import bind_saved
from cpod.proxy.relay import relay
from cpod.salesforce import headers, jsonbody
from cpod.salesforce.call import Call
from cpod.salesforce.composite import plan_request
from cpod.salesforce.plan import Plan
from cpod.salesforce.routes.rest import Kind

log = structlog.get_logger()

_INLINE_BODY_BYTES = 256 * 1024


async def serve(exchange: Exchange, call: Call) -> web.StreamResponse:
    await exchange.admit()
    is_slow = len(exchange.body) > _INLINE_BODY_BYTES
    document, plan = await asyncio.to_thread(_read, exchange, call) if is_slow else _read(exchange, call)
    protected = await exchange.protect(plan)
    if protected.unbound and "xml" in exchange.headers.get("accept", "").lower().partition(",")[0]:
        raise Refusal("CPOD_UNSUPPORTED_ENCODING", "Accept JSON when creating records with protected fields.")

    is_edited = protected.sealed or protected.skipped or any(write.edited for write in plan.writes)
    with await exchange.forward(call.target, jsonbody.dump(document) if is_edited else None) as reply:
        if protected.unbound and reply.status < 300 and (body := await reply.body()):
            try:
                await bind_saved(protected, orjson.loads(body), exchange.services.keys)
            except orjson.JSONDecodeError:
                # The records exist and their tokens open. An error would make the client create them again.
                log.error("keys_left_unbound", count=len(protected.unbound))
        return await relay(exchange, reply, scan=call.route.kind is not Kind.FILE)


def _read(exchange: Exchange, call: Call) -> tuple[Any, Plan]:
    document = None
    if exchange.body.strip():
        if headers.media_type(exchange.headers) != "application/json":
            raise Refusal("CPOD_UNSUPPORTED_ENCODING", "Send the body as application/json.")
        document = jsonbody.parse(exchange.body)
    return document, plan_request(call, document)


API = Api(serve)
