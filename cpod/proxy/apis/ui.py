"""Serves UI API, quick actions and GraphQL."""

import asyncio
import re
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import orjson
import structlog
from aiohttp import web

from cpod.errors import Refusal
from cpod.proxy.apis.api import Api
from cpod.proxy.apis.rest import wants_xml
from cpod.proxy.protect import orphan_keys
from cpod.proxy.protect.pipeline import ProtectionResult, bind_saved_records
from cpod.proxy.request.exchange import Exchange
from cpod.proxy.request.relay import relay
from cpod.proxy.request.token_scanner import tokens_in
from cpod.proxy.upstream.client import Upstream, UpstreamFailure
from cpod.proxy.upstream.errors import error_for_reply, invalid_session
from cpod.salesforce import jsonbody, ui
from cpod.salesforce.bodies import read_body
from cpod.salesforce.call import ApiCall
from cpod.salesforce.headers import IDEMPOTENCY_KEY
from cpod.salesforce.plan import Plan
from cpod.salesforce.routes.ui import UiKind

log = structlog.get_logger()

_GRAPHQL = re.compile(r"/services/data/[^/]+/graphql/?", re.IGNORECASE)
# Object names by key prefix. A prefix is the same for every caller, and is never given to another object.
_OBJECTS: WeakKeyDictionary[Upstream, dict[str, str]] = WeakKeyDictionary()


async def serve(exchange: Exchange, call: ApiCall) -> web.StreamResponse:
    await exchange.identify_and_read_body()
    body = await asyncio.to_thread(read_body, exchange.headers, exchange.body, is_record=False)
    protection, edited = ProtectionResult(), None
    if call.route.kind is UiKind.READ:
        if body.document not in (None, {}):
            raise Refusal("CPOD_UNEXPECTED_BODY", "This route takes no body.")
    elif exchange.snapshot.policies.objects:
        protect = _protect_graphql if call.route.kind is UiKind.GRAPHQL else _protect_records
        protection, edited = await protect(exchange, call, body.document)
    if protection.unbound and wants_xml(exchange):
        raise Refusal("CPOD_UNSUPPORTED_ENCODING", "Accept JSON when creating protected records here.")

    with await exchange.forward(call.target, edited) as reply:
        if protection.needs_saved_ids and reply.status < 300:
            try:
                await bind_saved_records(protection, orjson.loads(await reply.body()), exchange.services.keys)
            except orjson.JSONDecodeError:
                # The records exist and can be decrypted. An error would make the client create them again.
                log.error("keys_left_unbound", count=len(protection.unbound))
        is_repeat = reply.status == 422 and IDEMPOTENCY_KEY in exchange.headers
        if call.route.kind is UiKind.CREATE and (is_repeat or reply.status in orphan_keys.REJECTING_STATUSES):
            orphan_keys.note_all_rejected(protection)
        try:
            if is_repeat and protection.unbound:
                raise _already_sent()
            return await relay(exchange, reply)
        finally:
            await orphan_keys.discard_rejected(protection, exchange.services.keys)


def _already_sent() -> Refusal:
    """The error for a repeated create, which Salesforce takes for another request because its tokens differ.

    Salesforce's own error advises a new Idempotency-Key, which would make a second record.
    """
    return Refusal(
        "CPOD_ALREADY_SENT",
        "Salesforce has had a request with this Idempotency-Key, and saved nothing this time. It cannot "
        "repeat its first reply, because cpod encrypts each attempt with a new key. If this is a retry, look "
        "for the record: a new Idempotency-Key would create it again.",
        status=422,
    )


async def _protect_records(
    exchange: Exchange, call: ApiCall, body: Any
) -> tuple[ProtectionResult, bytes | None]:
    """Protects a write of records. Also returns the body to send, or None if it is unchanged."""
    plan = await _plan_records(exchange, call, body)
    protection = await exchange.protect(plan)
    is_edited = protection.edited or any(write.edited for write in plan.writes)
    return protection, jsonbody.dump(body) if is_edited else None


async def _protect_graphql(
    exchange: Exchange, _: ApiCall, body: Any
) -> tuple[ProtectionResult, bytes | None]:
    """Protects a GraphQL request. Also returns the body to send, or None if it is unchanged."""
    # Imported on first use, because graphql would slow every start.
    from cpod.salesforce.graphql.document import GraphqlDocument
    from cpod.salesforce.graphql.planner import plan_graphql

    document, org = await asyncio.to_thread(GraphqlDocument, body), exchange.org_reader()
    # GraphQL has escapes of its own, inside those of JSON.
    exchange.sent_tokens().update(tokens_in(each.encode(errors="replace") for each in document.strings))
    plan = await org.with_schemas(
        partial(plan_graphql, document, exchange.snapshot.policies, org), in_thread=True
    )
    protection = await exchange.protect(plan)
    is_edited = protection.edited or document.edited
    return protection, jsonbody.dump(document.edited_request()) if is_edited else None


async def _plan_records(exchange: Exchange, call: ApiCall, body: Any) -> Plan:
    """Plans a write. Most of these routes do not name their object, so Salesforce may be asked for it."""
    if call.route.kind is UiKind.CREATE:
        return ui.plan_create(body)
    if call.route.kind in (UiKind.QUICK_ACTION, UiKind.PERFORM_ACTION):
        # Not cached: an administrator can point an action's name at another object.
        action = await _fetch_describe(exchange, _action_describe_path(call))
        target = str(jsonbody.dig(action, "targetSobjectType")).lower()
        plan = ui.plan_quick_action if call.route.kind is UiKind.QUICK_ACTION else ui.plan_performed_action
        return plan(body, action, exchange.snapshot.policies.selectors(target))
    objects = _OBJECTS.setdefault(exchange.services.upstream, {})
    if call.route.kind is UiKind.UPDATE:
        planner = partial(ui.plan_update, body, call.arguments["id"], objects)
    else:
        planner = partial(ui.plan_batch, body, objects)
    try:
        return planner()
    except ui.UnknownPrefix:
        listed = await _fetch_describe(exchange, "/".join([*call.path.split("/")[:4], "sobjects"]))
        for each in jsonbody.dig(listed, "sobjects") or ():
            if each.get("keyPrefix") and each.get("updateable", True):
                objects[each["keyPrefix"]] = each["name"]
        return planner()


def _action_describe_path(call: ApiCall) -> str:
    """Where a quick action is described. UI API names one as `Account.NewContact` or `Global.NewContact`."""
    path = call.path.rstrip("/")
    if call.route.kind is UiKind.QUICK_ACTION:
        return f"{path}/describe"
    segments = path.split("/")
    object_name, _, name = segments[-1].rpartition(".")
    owner = [] if object_name.lower() in ("", "global") else ["sobjects", object_name]
    return "/".join([*segments[:4], *owner, "quickActions", name, "describe"])


async def _fetch_describe(exchange: Exchange, target: str) -> Any:
    """Returns the parsed reply to a describe that cpod asks for as the caller."""
    if exchange.caller is None:
        raise invalid_session()
    status, body = await exchange.services.upstream.fetch(target, exchange.caller.credential)
    if status != 200:
        raise error_for_reply(status, body, "ask which object this writes")
    try:
        return orjson.loads(body)
    except orjson.JSONDecodeError:
        raise UpstreamFailure("a describe could not be read") from None


def _error_reply(request: web.BaseRequest, refusal: Refusal) -> web.Response | None:
    # An expired session is answered before GraphQL sees the request, so in the shape of REST.
    if refusal.status == 401 or not _GRAPHQL.fullmatch(request.path):
        return None
    error = {"message": refusal.message, "extensions": {"errorCode": refusal.code}}
    return web.json_response({"errors": [error]}, status=refusal.status)


API = Api(serve, _error_reply)
