"""Serves login, identity and the Streaming API."""

import asyncio

from aiohttp import web

from cpod.errors import Refusal
from cpod.proxy.apis.api import Api
from cpod.proxy.request.addresses import login_origin, public_origin, without_login_prefix
from cpod.proxy.request.credentials import refuse_token_in
from cpod.proxy.request.exchange import Exchange
from cpod.proxy.request.login import refuse_other_org, relay_login
from cpod.proxy.request.relay import relay
from cpod.salesforce import cometd, headers, jsonbody
from cpod.salesforce.allowed import route_refusal
from cpod.salesforce.call import ApiCall, check_parameters
from cpod.salesforce.logins import MAX_FORM_BYTES, read_form
from cpod.salesforce.routes.sessions import SessionKind

_OAUTH_PATHS = ("/services/oauth2/", "/id/", "/.well-known/")
# What RFC 7591 and Salesforce take to register a client.
_CLIENT_METADATA = frozenset(
    {"redirect_uris", "response_types", "grant_types", "application_type", "contacts", "client_name", "scope"}
    | {"scopes", "client_uri", "logo_uri", "tos_uri", "policy_uri", "jwks_uri", "token_endpoint_auth_method"}
)


async def serve(exchange: Exchange, call: ApiCall) -> web.StreamResponse:
    if call.route.kind is SessionKind.COMETD:
        return await _serve_cometd(exchange)
    await exchange.read_body(MAX_FORM_BYTES)
    if call.route.kind is SessionKind.REGISTRATION:
        return await _serve_registration(exchange, call)
    form = read_form(exchange.body, exchange.headers.get("content-type", ""))
    check_parameters(call, list(form.items()))
    refuse_token_in("\n".join(form.values()))
    if call.route.kind is SessionKind.OAUTH_TOKEN_STATE:
        return await _serve_token_state(exchange, form.get("token") or call.parameters.get("token"))
    if call.route.kind is SessionKind.PAGE:
        return await _serve_page(exchange, call, form)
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


async def _serve_page(exchange: Exchange, call: ApiCall, form: dict[str, str]) -> web.StreamResponse:
    """Sends a browser on to Salesforce's own page, since cpod does not serve the pages that follow it.

    A request in a tunnel, or one of a login without a browser, is forwarded.
    """
    config = exchange.services.config
    origin = exchange.upstream_origin = login_origin(exchange.request, config)
    asked = " ".join(each.get("response_type", "") for each in (form, call.parameters)).lower().split()
    if public_origin(exchange.request, config):
        if not {"token", "hybrid_token"}.isdisjoint(asked):
            raise Refusal(
                "CPOD_ROUTE_REFUSED",
                "With response_type=token, Salesforce gives the client its own address, and later calls "
                "would go past cpod. Use response_type=code, or reach cpod through HTTPS_PROXY.",
                status=403,
            )
        if "code_credentials" not in asked:
            status = 302 if exchange.method == "GET" else 307
            return web.Response(
                status=status, headers={"Location": origin + call.target, "Cache-Control": "no-store"}
            )
    with await exchange.forward(call.target) as reply:
        return await relay(exchange, reply, scan=False)


async def _serve_registration(exchange: Exchange, call: ApiCall) -> web.StreamResponse:
    """Serves OAuth's dynamic client registration."""
    if headers.media_type(exchange.headers) != "application/json":
        raise Refusal("CPOD_UNSUPPORTED_ENCODING", "Send the body as application/json.")
    client = jsonbody.require_object(jsonbody.parse(exchange.body), "The body")
    if not (client.keys() <= _CLIENT_METADATA or call.allowed.has_route(call.method, call.path)):
        raise route_refusal(call.method, call.path, "A member is unknown, so it could hold a value.")
    refuse_token_in(jsonbody.dump(client).decode())
    return await relay_login(exchange)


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
    if any("?" in str([message.get("subscription"), message.get("ext")]) for message in messages):
        await exchange.require_all_policies()  # A channel's filter may have a value.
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
    if not without_login_prefix(request.raw_path).startswith(_OAUTH_PATHS):
        return None
    error = {"error": refusal.code, "error_description": refusal.message}
    return web.json_response(error, status=refusal.status)


API = Api(serve, _error_reply)
