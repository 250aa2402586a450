"""Serves the REST routes of the Tooling API and the Metadata API."""

import asyncio

from aiohttp import web

from cpod.proxy.apis.api import Api
from cpod.proxy.request.exchange import Exchange
from cpod.proxy.request.relay import relay
from cpod.salesforce.call import ApiCall
from cpod.salesforce.setup import check_setup_request


async def serve(exchange: Exchange, call: ApiCall) -> web.StreamResponse:
    await exchange.identify_and_read_body()
    await exchange.permissions()  # Nothing is sent under policies that the deployment did not sign.
    policies = exchange.snapshot.policies
    await asyncio.to_thread(check_setup_request, call, exchange.headers, exchange.body, policies)
    with await exchange.forward(call.target) as reply:
        return await relay(exchange, reply)


API = Api(serve)
