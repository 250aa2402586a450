"""Keeps Salesforce from answering 304 to a read whose reply cpod would change.

Salesforce goes by its own record or metadata. Erasure, revocation, suspension, access rules and new policies
change what cpod shows and leave those as they are, so a client would go on using what it had cached.

A read therefore loses its conditions unless cpod can tell that it leaves the reply alone. Writes keep theirs.
"""

import re
from typing import Any

from cpod.errors import Refusal
from cpod.proxy.request.exchange import Exchange
from cpod.proxy.upstream.client import UpstreamFailure
from cpod.salesforce.call import ApiCall
from cpod.salesforce.composite import resolve_subrequest, subrequests_of
from cpod.salesforce.describe_rewrite import described_object, lost_abilities
from cpod.salesforce.exposure import protected_sources
from cpod.salesforce.headers import read_credential
from cpod.salesforce.routes.rest import RestKind
from cpod.salesforce.routes.ui import UiKind
from cpod.salesforce.schema import Schemas
from cpod.state.snapshot import PolicySnapshot

_CONDITIONS = frozenset({"if-modified-since", "if-none-match"})
_READ_METHODS = ("GET", "HEAD")
_READS_BY_POST = (RestKind.COLLECTION_READ, RestKind.SEARCH_BY_BODY, UiKind.GRAPHQL)
_NESTING = (RestKind.COMPOSITE, RestKind.BATCH, RestKind.COMPOSITE_GRAPH)
# Converting a lead copies its tokens to these, whether or not a policy names them.
_CONVERSION_TARGETS = frozenset({"account", "contact", "opportunity"})
# Paths whose replies contain no record's values.
_METADATA = re.compile(
    r"""/services/data(/[^/]+(
        /sobjects
      | /sobjects/\w+/(describe|layouts|compactLayouts|approvalLayouts|namedLayouts)(/.+)?
      | /sobjects/\w+/(updated|deleted|listviews(/\w+(/describe)?)?)
      | (/sobjects/\w+)?/quickActions(/[\w.]+(/describe)?)?
      | /(limits|tooling|appMenu|compactLayouts|actions|search/(scopeOrder|layout))(/.+)?
      | /ui-api/(object-info|layout|list-info)(/.+)?
    )?)?/?""",
    re.ASCII | re.IGNORECASE | re.VERBOSE,
)
# Paths whose replies contain records of the object that they name, and of no other.
_RECORDS = re.compile(r"/services/data/[^/]+(/composite)?/sobjects/\w+(/[^/]+)?/?", re.IGNORECASE)


async def drop_cache_conditions(exchange: Exchange, call: ApiCall | None) -> None:
    """Removes If-Modified-Since and If-None-Match from a read whose reply cpod might change.

    `call` is None for a request that is passed through, since the tokens in its reply are decrypted too.
    """
    if not _CONDITIONS.isdisjoint(exchange.headers) and await _may_change_reply(exchange, call):
        _remove_conditions(exchange.headers)


async def drop_subrequest_conditions(exchange: Exchange, call: ApiCall, document: Any) -> bool:
    """Does the same for the reads in a composite request. Returns whether it edited `document`, the body."""
    edited = False
    for part in subrequests_of(document) if call.route.kind in _NESTING else ():
        own = part.get("httpHeaders") or {}
        is_conditional = not _CONDITIONS.isdisjoint([*exchange.headers, *map(str.lower, own)])
        if is_conditional and await _may_change_reply(exchange, resolve_subrequest(part, call.allowed)):
            _remove_conditions(exchange.headers)  # Salesforce may apply these to every subrequest.
            edited |= _remove_conditions(own)
    return edited


def _remove_conditions(headers: dict[str, str]) -> bool:
    """Removes the conditions of a read, and returns whether there were any."""
    found = [name for name in headers if name.lower() in _CONDITIONS]
    for name in found:
        del headers[name]
    return bool(found)


async def _may_change_reply(exchange: Exchange, call: ApiCall | None) -> bool:
    """Whether this is a read whose reply could have a token, or is a describe that cpod adjusts."""
    snapshot = exchange.snapshot
    if not snapshot.by_id:
        return False
    if call is None:
        return exchange.method in _READ_METHODS
    if call.method not in _READ_METHODS and call.route.kind not in _READS_BY_POST:
        return False
    if call.route.kind is RestKind.ALLOWED:
        return True
    described = described_object(call.path)
    if call.route.kind is RestKind.FILE or (not described and _METADATA.fullmatch(call.path)):
        return False
    if not (described or call.route.kind is RestKind.LOOK_UP or _RECORDS.fullmatch(call.path)):
        return True
    try:
        if exchange.caller is None:
            await exchange.identify(read_credential(exchange.headers))
        org = exchange.org_reader()
        return await org.with_schemas(
            lambda: _is_adjusted(described, snapshot, org) if described else _has_tokens(call, snapshot, org)
        )
    except (Refusal, UpstreamFailure):
        return True  # A full reply is always right, so the read need not fail with the describe.


def _is_adjusted(name: str, snapshot: PolicySnapshot, schemas: Schemas) -> bool:
    """Whether the policies change anything in the describe of this object."""
    schema = schemas.get(name)
    return schema is not None and any(
        lost_abilities(name, field, snapshot.policies, schemas) for field in schema.fields
    )


def _has_tokens(call: ApiCall, snapshot: PolicySnapshot, schemas: Schemas) -> bool:
    """Whether a read of one object's records asks for a field that may show a token."""
    name = call.arguments.groupdict().get("object", "").lower()
    if name in _CONVERSION_TARGETS and any(origin.startswith("lead.") for origin in snapshot.origins):
        return True
    if (schema := schemas.get(name)) is None:
        return True
    fields = call.parameters.get("fields", "").lower().replace(",", " ").split() or schema.fields
    return any(
        field not in schema.fields  # Such as Account.Phone, which is a field of another object.
        or f"{name}.{field}" in snapshot.origins  # These include released fields.
        or protected_sources(name, field, snapshot.policies, schemas)
        for field in fields
    )
