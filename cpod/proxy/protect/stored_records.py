"""Asks Salesforce which record each write is for, and what decides its policy."""

from collections import defaultdict
from functools import partial

from cpod.errors import Refusal
from cpod.proxy.protect import policy_resolution
from cpod.proxy.protect.inspection import ProtectedWrite
from cpod.proxy.protect.record_lookup import Finder, SeveralMatches
from cpod.proxy.upstream.org_reader import OrgRecord
from cpod.salesforce import values
from cpod.salesforce.jsonbody import dig
from cpod.salesforce.plan import Plan
from cpod.salesforce.schema import ObjectSchema

GivenSelectors = dict[ProtectedWrite, dict[str, str | None]]


async def given_selectors(covered: list[ProtectedWrite], finder: Finder) -> GivenSelectors:
    policies, org = finder.view.policies, finder.org
    if not any(map(policies.selectors, {item.object_name for item in covered})):
        return {item: {} for item in covered}
    given = {item: policy_resolution.given_selectors(item, policies) for item in covered}
    wanted: defaultdict[tuple[str, str], list[tuple[ProtectedWrite, str, str]]] = defaultdict(list)
    for item in covered:
        for lookup, link in policy_resolution.links_to_selectors(item, policies):
            parent = str(dig(link, "attributes", "type") or lookup.reference_to[0])
            if parent.lower() not in map(str.lower, lookup.reference_to):
                raise Refusal("INVALID_TYPE", f"{lookup.name} does not link to the object that is named.")
            given[item][lookup.name.lower()] = None
            for name, value in link.items():
                if name != "attributes" and (text := values.as_text(value, name)):
                    wanted[parent.lower(), name.lower()].append((item, lookup.name.lower(), text))
    for (parent, name), links in wanted.items():
        schema = await org.with_schemas(partial(org.get, parent))
        found = await _find(finder, schema, name, [text for _, _, text in links], [])
        for (item, selector, _), records in zip(links, found, strict=True):
            given[item][selector] = records[0].get("id") if len(records) == 1 else None
    return given


async def stored_records(
    covered: list[ProtectedWrite], given: GivenSelectors, plan: Plan, finder: Finder
) -> dict[ProtectedWrite, OrgRecord]:
    """What Salesforce has of the records whose id or policy the request leaves open. {} is no such record."""
    policies = finder.view.policies
    stored: dict[ProtectedWrite, OrgRecord] = {}
    by_write = {item.write: item for item in covered}
    wanted: defaultdict[tuple[str, str], list[tuple[ProtectedWrite, str]]] = defaultdict(list)
    for item in covered:
        write = item.write
        if not (item.field_values or given[item]):
            continue
        if write.match and write.match.field_name.lower() not in write.deferred_fields:
            value = item.upsert_key.text if item.upsert_key else write.match.value
            wanted[item.object_name, write.match.field_name.lower()].append((item, value or ""))
        elif write.record_id and policies.selectors(item.object_name):
            wanted[item.object_name, "id"].append((item, write.record_id))
        elif write.created_by:
            creator = by_write.get(write.created_by)
            if creator and creator.object_name == item.object_name:
                stored[item] = {"id": None, **{cell.name.lower(): cell.text for cell in creator.field_values}}
                stored[item].update(given[creator])
    for (object_name, key), items in wanted.items():
        schema, selectors = items[0][0].schema, policies.selectors(object_name)
        needed = selectors | policies.fields_of(object_name) if selectors else set()
        fields = [schema.fields[name].name for name in sorted(needed) if name in schema.fields]
        found = await _find(finder, schema, key, [value for _, value in items], fields)
        for (item, value), records in zip(items, found, strict=True):
            if len(records) > 1 and item.upsert_key:
                raise SeveralMatches(item.upsert_key.field, records, is_whole_request=plan.is_single_write)
            # Salesforce itself rejects a value in the clear that matches several.
            stored[item] = records[0] if len(records) == 1 else {}
            if key in selectors and not stored[item]:
                given[item].setdefault(key, value)
    return stored


async def _find(
    finder: Finder, schema: ObjectSchema | None, key_name: str, texts: list[str], fields: list[str]
) -> list[list[OrgRecord]]:
    key = schema.fields.get(key_name) if schema else None
    if schema is None or key is None:
        return [[] for _ in texts]
    return await finder.find(schema, key, texts, fields)
