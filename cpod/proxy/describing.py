"""Adjusts the REST describes in a reply, and keeps clients from reusing one from before a policy."""

from functools import partial
from typing import Any

from cpod.proxy.exchange import Exchange
from cpod.proxy.upstream import Reply
from cpod.salesforce.call import Call
from cpod.salesforce.describing import adjust_reply, described_by, describing_parts, lost_abilities
from cpod.salesforce.routes.rest import Kind

# Salesforce would answer 304 by its own metadata, which a new policy does not change.
_CONDITIONS = ("if-modified-since", "if-none-match")


async def drop_conditions(exchange: Exchange, call: Call, document: Any) -> bool:
    """Call before forwarding. Returns whether `document` was edited."""
    name = described_by(call.path)
    if name and any(map(exchange.headers.get, _CONDITIONS)) and await _is_adjusted(exchange, name):
        for condition in _CONDITIONS:
            exchange.headers.pop(condition, None)
    edited = False
    for part in _parts(call, document):
        conditions = [header for header in part.get("httpHeaders") or () if header.lower() in _CONDITIONS]
        if conditions and await _is_adjusted(exchange, described_by(part["url"]) or ""):
            for header in conditions:
                del part["httpHeaders"][header]
            edited = True
    return edited


async def adjust_describes(exchange: Exchange, call: Call, document: Any, reply: Reply) -> None:
    """Call before relaying, and after binding keys."""
    policies = exchange.view.policies
    if reply.status != 200 or not policies.objects or not (described_by(call.path) or _parts(call, document)):
        return
    org = exchange.org()
    adjusted = await org.decide(partial(adjust_reply, await reply.body(), policies, org), in_thread=True)
    if adjusted is not None:
        reply.replace_body(adjusted)


def _parts(call: Call, document: Any) -> list[dict[str, Any]]:
    return describing_parts(document) if call.route.kind in (Kind.COMPOSITE, Kind.BATCH) else []


async def _is_adjusted(exchange: Exchange, name: str) -> bool:
    org, policies = exchange.org(), exchange.view.policies

    def decide() -> bool:
        schema = org.get(name) if policies.objects else None
        return schema is not None and any(lost_abilities(name, each, policies, org) for each in schema.fields)

    return await org.decide(decide)
