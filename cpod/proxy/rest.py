"""The REST API: parse, protect, forward, bind, relay."""

import orjson
from aiohttp import web

from cpod.errors import Refusal
from cpod.proxy.exchange import Exchange
from cpod.proxy.protection import bind_saved
from cpod.proxy.relay import relay
from cpod.salesforce import headers, jsonbody
from cpod.salesforce.call import Call
from cpod.salesforce.composite import plan_request
from cpod.salesforce.routes import Kind


async def serve_rest(exchange: Exchange, call: Call) -> web.StreamResponse:
    document = None
    if exchange.body.strip():
        if headers.media_type(exchange.headers) != "application/json":
            raise Refusal("CPOD_UNSUPPORTED_ENCODING", "Send the body as application/json.")
        document = jsonbody.parse(exchange.body)
    plan = plan_request(call, document)
    protected = await exchange.protect(plan)
    if protected.unbound and "xml" in exchange.headers.get("accept", "").partition(",")[0]:
        raise Refusal("CPOD_UNSUPPORTED_ENCODING", "Accept JSON when creating records with protected fields.")

    is_edited = protected.sealed or protected.skipped or any(write.edited for write in plan.writes)
    with await exchange.forward(call.target, jsonbody.dump(document) if is_edited else None) as reply:
        if protected.unbound and reply.status < 300 and (body := await reply.body()):
            await bind_saved(protected, orjson.loads(body), exchange.services.keys)
        return await relay(exchange, reply, scan=call.route.kind is not Kind.FILE)
