"""The REST API: parse, protect, forward, bind, relay."""

import asyncio
from typing import Any

import orjson
import structlog
from aiohttp import web

from cpod.errors import Refusal
from cpod.proxy.apis.api import Api
from cpod.proxy.protect import orphan_keys
from cpod.proxy.protect.pipeline import bind_saved_records
from cpod.proxy.protect.record_lookup import SeveralMatches
from cpod.proxy.request.conditional_headers import drop_cache_conditions
from cpod.proxy.request.exchange import Exchange
from cpod.proxy.request.relay import relay
from cpod.proxy.request.token_scanner import tokens_in
from cpod.proxy.upstream.client import UpstreamFailure, UpstreamReply
from cpod.salesforce import describe_rewrite, describe_rewrite_xml, xmlbody
from cpod.salesforce.bodies import RestBody, read_body
from cpod.salesforce.call import ApiCall
from cpod.salesforce.composite import plan_request
from cpod.salesforce.plan import Plan
from cpod.salesforce.routes.rest import RestKind

log = structlog.get_logger()

INLINE_BODY_BYTES = 256 * 1024
_ONE_RECORD = (RestKind.CREATE, RestKind.UPDATE, RestKind.UPSERT)


async def serve(exchange: Exchange, call: ApiCall) -> web.StreamResponse:
    await exchange.identify_and_read_body()
    if call.route.kind is not RestKind.READ or exchange.body or describe_rewrite.described_object(call.path):
        return await serve_with_plan(exchange, call)
    # Names and ids alone leave nothing to parse or protect.
    await exchange.permit()  # Nothing is sent under policies that the deployment did not sign.
    with await exchange.forward(call.target) as reply:
        return await relay(exchange, reply)


async def serve_with_plan(exchange: Exchange, call: ApiCall) -> web.StreamResponse:
    is_slow = len(exchange.body) > INLINE_BODY_BYTES
    body, plan = await asyncio.to_thread(_read, exchange, call) if is_slow else _read(exchange, call)
    if body.file_field:
        await _check_file_field(exchange, call.arguments["object"], body.file_field)
    lost_conditions = await drop_cache_conditions(exchange, call, body.document)
    try:
        protected = await exchange.protect(plan)
    except SeveralMatches as several:
        if several.status != 300 or call.route.kind in (RestKind.COMPOSITE, RestKind.BATCH):
            raise
        return web.json_response(several.urls, status=300)
    wants_xml = "xml" in exchange.headers.get("accept", "").lower().partition(",")[0]
    if protected.unbound and wants_xml and not plan.is_single_write:
        raise Refusal("CPOD_UNSUPPORTED_ENCODING", "Accept JSON when creating several protected records.")

    edited = None
    if body.document is not None and (
        protected.edited
        or lost_conditions
        or not body.may_forward_as_sent
        or any(w.edited for w in plan.writes)
    ):
        edited, exchange.headers["content-type"] = body.dump(), body.content_type
    with await exchange.forward(call.target, edited) as reply:
        if protected.unbound and reply.status < 300 and (saved := await reply.body()):
            try:
                results = _parse_saved(reply, saved)
                await bind_saved_records(protected, results, exchange.services.keys)
                if not plan.is_single_write:
                    orphan_keys.note_json_results(protected, results)
            except (orjson.JSONDecodeError, Refusal):
                # The records exist and their tokens open. An error would make the client create them again.
                log.error("keys_left_unbound", count=len(protected.unbound))
        is_nesting = call.route.kind in (RestKind.COMPOSITE, RestKind.BATCH)
        if reply.status in orphan_keys.REJECTING_STATUSES and not (
            is_nesting or call.route.kind is RestKind.COMPOSITE_GRAPH
        ):
            orphan_keys.note_all_rejected(protected)
        if describe_rewrite.described_object(call.path) or (
            is_nesting and describe_rewrite.describe_subrequests(body.document)
        ):
            await adjust_describes(exchange, reply)
        try:
            return await relay(exchange, reply, scan=call.route.kind is not RestKind.FILE)
        finally:
            await orphan_keys.discard_rejected(protected, exchange.services.keys)


async def adjust_describes(exchange: Exchange, reply: UpstreamReply) -> None:
    if reply.status != 200 or exchange.caller is None or not exchange.snapshot.policies.objects:
        return
    adjust = describe_rewrite_xml.adjust_xml_reply if _is_xml(reply) else describe_rewrite.adjust_json_reply
    body, org = await reply.body(), exchange.org_reader()
    try:
        adjusted = await org.with_schemas(
            lambda: adjust(body, exchange.snapshot.policies, org), in_thread=True
        )
    except (Refusal, UpstreamFailure):
        # A composite request may have saved records too. An error would make the client save them again.
        log.warning("describe_left_unadjusted")
        return
    if adjusted is not None:
        reply.replace_body(adjusted)


def _read(exchange: Exchange, call: ApiCall) -> tuple[RestBody, Plan]:
    body = read_body(exchange.headers, exchange.body, is_record=call.route.kind in _ONE_RECORD)
    if body.normalised_xml:
        exchange.sent_tokens().update(tokens_in([body.normalised_xml]))
    return body, plan_request(call, body.document)


async def _check_file_field(exchange: Exchange, object_name: str, name: str) -> None:
    """A file goes up unread, so it must not stand in for any other field."""
    org = exchange.org_reader()
    schema = await org.with_schemas(lambda: org.get(object_name))
    field = schema.fields.get(name.lower()) if schema else None
    if field is None or field.type != "base64":
        raise Refusal("INVALID_FIELD", "The file's part must be named after a blob field of the object.")
    if name.lower() in exchange.snapshot.policies.fields_of(object_name.lower()):
        message = f"A policy names {field.name}, but a file cannot hold a token."
        raise Refusal("CPOD_FIELD_UNFIT", message, fields=[field.name])


def _is_xml(reply: UpstreamReply) -> bool:
    return "xml" in reply.headers.get("Content-Type", "").lower()


def _parse_saved(reply: UpstreamReply, body: bytes) -> Any:
    if not _is_xml(reply):
        return orjson.loads(body)
    result = xmlbody.parse(body)
    return {"id": result.findtext("{*}id"), "success": result.findtext("{*}success") != "false"}


API = Api(serve)
