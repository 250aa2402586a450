"""Serves writes through a relationship, as an update of the parent that it leads to."""

from functools import partial

from aiohttp import web

from cpod.errors import Refusal
from cpod.ids import short_id
from cpod.proxy.apis import rest
from cpod.proxy.apis.api import Api
from cpod.proxy.request.exchange import Exchange
from cpod.proxy.upstream.org_reader import OrgReader
from cpod.salesforce.call import METHOD_PARAMETER, ApiCall, resolve_call
from cpod.salesforce.schema import FieldSchema, ObjectSchema


async def serve(exchange: Exchange, call: ApiCall) -> web.StreamResponse:
    """Serves an update such as `PATCH sobjects/Contact/ID/Account`, by finding the parent's id first."""
    await exchange.identify_and_read_body()
    org = exchange.org_reader()
    schema, lookup = await org.with_schemas(
        partial(_lookup_field, org, call.arguments["object"], call.arguments["field"])
    )
    child_id = short_id(call.arguments["id"])
    found = await org.find_records(schema, schema.fields["id"], [child_id], [lookup.name]) if child_id else {}
    parent_id = next((child.get(lookup.name.lower()) for child in found.get(child_id or "", ())), None)
    if not (isinstance(parent_id, str) and short_id(parent_id)):
        raise _not_found()
    parent = await org.with_schemas(partial(_parent_object, org, lookup, parent_id))
    # Sent to the parent's own URL. A link that changed meanwhile would put its tokens on another record.
    query = f"?{call.query}" if METHOD_PARAMETER in call.parameters else ""
    target = f"{call.arguments['base']}/sobjects/{parent}/{parent_id}{query}"
    return await rest.serve_with_plan(exchange, resolve_call(exchange.method, target, call.allowed))


def _lookup_field(org: OrgReader, object_name: str, relationship: str) -> tuple[ObjectSchema, FieldSchema]:
    schema = org.get(object_name)
    if schema is None or relationship.lower() not in schema.parents:
        raise _not_found()
    return schema, schema.parents[relationship.lower()]


def _parent_object(org: OrgReader, lookup: FieldSchema, record_id: str) -> str:
    """Returns the parent's object. A lookup such as WhoId leads to several, so the id's start decides."""
    for name in lookup.reference_to:
        schema = org.get(name)
        if schema and schema.key_prefix == record_id[:3]:
            return schema.name
    raise _not_found()


def _not_found() -> Refusal:
    return Refusal("NOT_FOUND", "The requested resource does not exist", status=404)


API = Api(serve)
