"""Serves login, identity and the Streaming API."""

import asyncio

from aiohttp import web

from cpod.errors import Refusal
from cpod.proxy.apis.api import Api
from cpod.proxy.request.addresses import login_origin, without_login_prefix
from cpod.proxy.request.credentials import refuse_token_in
from cpod.proxy.request.exchange import Exchange
from cpod.proxy.request.login import refuse_other_org, relay_login
from cpod.proxy.request.relay import relay
from cpod.salesforce import cometd, headers, jsonbody
from cpod.salesforce.call import ApiCall
from cpod.salesforce.logins import MAX_FORM_BYTES, read_form
from cpod.salesforce.routes.sessions import SessionKind


async def serve(exchange: Exchange, call: ApiCall) -> web.StreamResponse:
    if call.route.kind is SessionKind.COMETD:
        return await _serve_cometd(exchange)
    await exchange.read_body(MAX_FORM_BYTES)
    form = read_form(exchange.body, headers.media_type(exchange.headers))
    if not all(call.route.accepts(name, value) for name, value in form.items()):
        raise Refusal(
            "CPOD_UNKNOWN_PARAMETER",
            "A form field is unknown or malformed, so it could hold a value. "
            f"Known here: {', '.join(call.route.parameters)}.",
        )
    refuse_token_in("\n".join(form.values()))
    if call.route.kind is SessionKind.OAUTH_TOKEN_STATE:
        return await _serve_token_state(exchange, form.get("token") or call.parameters.get("token"))
    if call.route.kind is SessionKind.IDENTITY:
        await refuse_other_org(exchange, _identity_credential(exchange, form, call.parameters))
    return await relay_login(exchange)


def _identity_credential(exchange: Exchange, *sources: dict[str, str]) -> str | None:
    """Returns the session that an identity call names in its form, its query or its headers."""
    given = {source.get(name) for source in sources for name in ("oauth_token", "access_token")}
    given = (given | {headers.read_credential(exchange.headers)}) - {None}
    if len(given) > 1:
        raise Refusal("CPOD_TWO_CREDENTIALS", "The request names different sessions.")
    return given.pop() if given else None


async def _serve_token_state(exchange: Exchange, token: str | None) -> web.StreamResponse:
    """Serves a call that revokes or inspects an access token."""
    exchange.upstream_origin = login_origin(exchange.request, exchange.services.config)
    with await exchange.forward(exchange.target) as reply:
        if token:
            exchange.services.callers.forget(token)  # It may just have been revoked.
        return await relay(exchange, reply)


async def _serve_cometd(exchange: Exchange) -> web.StreamResponse:
    """Serves a long poll of the Streaming API, and ends it early if cpod is stopping."""
    await exchange.identify(headers.read_credential(exchange.headers))
    await exchange.read_body(cometd.MAX_BYTES)
    if headers.media_type(exchange.headers) not in ("application/json", "text/json"):
        raise Refusal("CPOD_UNSUPPORTED_ENCODING", "Send the body as application/json.")
    messages = cometd.read_messages(jsonbody.parse(exchange.body))
    try:
        for message in messages:
            cometd.check_message(message, exchange.snapshot.policies)
    except Refusal as refusal:
        return web.Response(
            body=jsonbody.dump(cometd.refusal_replies(messages, refusal)), content_type="application/json"
        )

    poll = asyncio.create_task(_poll(exchange))
    closing = asyncio.create_task(exchange.services.upstream.closing.wait())
    try:
        await asyncio.wait((poll, closing), return_when=asyncio.FIRST_COMPLETED)
        if not poll.done():
            raise Refusal("CPOD_UNAVAILABLE", "cpod is stopping. Connect again.", status=503)
        return poll.result()
    finally:
        poll.cancel()
        closing.cancel()


async def _poll(exchange: Exchange) -> web.StreamResponse:
    with await exchange.forward(exchange.target) as reply:
        if b"cpod" in await reply.body():
            # The reply may have tokens, and the caller's session may have ended during the long poll.
            await exchange.identify(headers.read_credential(exchange.headers))
        return await relay(exchange, reply)


def _error_reply(request: web.BaseRequest, refusal: Refusal) -> web.Response | None:
    if not without_login_prefix(request.raw_path).startswith(("/services/oauth2/", "/id/")):
        return None
    error = {"error": refusal.code, "error_description": refusal.message}
    return web.json_response(error, status=refusal.status)


API = Api(serve, _error_reply)
