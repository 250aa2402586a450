"""Keeps a client from reusing a describe that it cached before a policy changed."""

from typing import Any

from cpod.proxy.request.exchange import Exchange
from cpod.salesforce.call import ApiCall
from cpod.salesforce.describe_rewrite import describe_subrequests, described_object, lost_abilities
from cpod.salesforce.routes.rest import RestKind

# Salesforce would answer 304 by its own metadata, which a new policy does not change.
_CONDITIONS = ("if-modified-since", "if-none-match")


async def drop_cache_conditions(exchange: Exchange, call: ApiCall, document: Any) -> bool:
    """Removes If-Modified-Since and If-None-Match from each describe whose reply cpod would adjust.

    Call it before forwarding. Returns whether it edited `document`, the parsed body of a composite request.
    """
    name = described_object(call.path)
    if name and any(map(exchange.headers.get, _CONDITIONS)) and await _is_adjusted(exchange, name):
        for condition in _CONDITIONS:
            exchange.headers.pop(condition, None)
    edited = False
    for part in _describe_subrequests_of(call, document):
        conditions = [header for header in part.get("httpHeaders") or () if header.lower() in _CONDITIONS]
        if conditions and await _is_adjusted(exchange, described_object(part["url"]) or ""):
            for header in conditions:
                del part["httpHeaders"][header]
            edited = True
    return edited


def _describe_subrequests_of(call: ApiCall, document: Any) -> list[dict[str, Any]]:
    return describe_subrequests(document) if call.route.kind in (RestKind.COMPOSITE, RestKind.BATCH) else []


async def _is_adjusted(exchange: Exchange, name: str) -> bool:
    """Whether the policies change anything in the describe of this object."""
    org, policies = exchange.org_reader(), exchange.snapshot.policies

    def decide() -> bool:
        schema = org.get(name) if policies.objects else None
        return schema is not None and any(lost_abilities(name, each, policies, org) for each in schema.fields)

    return await org.with_schemas(decide)
