"""Makes a plan safe to forward: checks it, finds each record's key, and puts tokens in place of values."""

import asyncio
import difflib
import math
from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import structlog

from cpod.crypto import tokens
from cpod.errors import Refusal, Unavailable
from cpod.ids import short_id
from cpod.keys import sealing
from cpod.keys.catalog import records
from cpod.keys.manager import KeyManager
from cpod.keys.opening import UNREADABLE
from cpod.keys.sealing import RecordKey, Value
from cpod.keys.view import View
from cpod.policy import RESTRICTED, Rule
from cpod.proxy import governing
from cpod.proxy.inspection import Cell, Covered, inspect
from cpod.proxy.org import Org, Stored
from cpod.salesforce import values
from cpod.salesforce.jsonbody import dig
from cpod.salesforce.lookups import canonical
from cpod.salesforce.plan import Operation, Plan, RecordWrite
from cpod.salesforce.schema import ObjectSchema

log = structlog.get_logger()

_BIND_DELAYS = (0.1, 0.5, 2.0)
_MAX_PARTS = 10_000  # A batch of 25 full collections has 5,000.
_INLINE_SOQL_LENGTH = 4096


@dataclass(slots=True)
class Protected:
    """What was done to a plan, and what is left to do once Salesforce has replied."""

    sealed: int = 0
    skipped: int = 0  # Masks and markers that were written back, and left out.
    rewritten: int = 0  # Queries, matches and links that now name tokens.
    unbound: list[tuple[RecordWrite, RecordKey]] = field(default_factory=list)

    @property
    def edited(self) -> bool:
        """Whether anything in the plan was replaced."""
        return bool(self.sealed or self.skipped or self.rewritten)


async def protect(plan: Plan, view: View, org: Org, keys: KeyManager) -> Protected:
    if len(plan.writes) + len(plan.matches) + len(plan.queries) > _MAX_PARTS:
        raise Refusal("CPOD_TOO_LARGE", f"The request has more than {_MAX_PARTS:,} records and queries.")
    is_slow = sum(len(query.text) for query in plan.queries) > _INLINE_SOQL_LENGTH
    covered = await org.decide(lambda: _inspect(plan, view, org), in_thread=is_slow)
    await _check_policy_objects_exist(plan, view, org)
    if not covered:
        return Protected()
    await _check_policy_fields_exist(covered, view, org)
    given = await _given_selectors(covered, view, org)
    stored = await _stored_records(covered, given, view, org)
    governing.check_writes_agree(view.policies, given, stored)

    result = Protected()
    record_keys: dict[tuple[object, str], RecordKey] = {}
    pending: list[tuple[Covered, Cell, Value, bytes]] = []
    for item in covered:
        write, record = item.write, stored.get(item)
        # An update of a record that the look-up did not find is one that Salesforce is about to reject.
        is_new = write.operation is Operation.CREATE or record == {}
        record_id = write.record_id or short_id(str((record or {}).get("id")))
        for cell, rule in governing.govern(item, view.policies, given[item], record, is_new=is_new):
            if cell.text is None or rule is None:
                continue
            entry = view.by_name[rule.policy]
            if entry.ended:
                raise sealing.destroyed(entry)
            if not is_new and _is_marker(cell.text, rule):
                del write.editor[cell.name]
                result.skipped += 1
                continue
            owner = (record_id or write.created_by or write, rule.policy)
            if owner not in record_keys:
                record_keys[owner] = RecordKey(entry, item.object_name, record_id)
                if record_id is None:
                    result.unbound.append((write, record_keys[owner]))
            room, suffix = _placement(cell)
            pending.append((item, cell, Value(record_keys[owner], rule.origin, cell.text, room), suffix))

    if pending:
        sealed = await sealing.seal(keys, view, [value for _, _, value, _ in pending])
        for (item, cell, _, suffix), token in zip(pending, sealed, strict=True):
            item.write.editor[cell.name] = (token + suffix).decode()
    result.sealed = len(pending)
    return result


async def bind_saved(protected: Protected, reply: Any, keys: KeyManager) -> None:
    """Binds keys to the ids in Salesforce's parsed reply."""
    bindings = [
        key.binding(record_id)
        for write, key in protected.unbound
        if (record_id := short_id(str(write.saved_id(reply))))
    ]
    for delay in (0.0, *_BIND_DELAYS):
        try:
            if delay:
                await asyncio.sleep(delay)
            return await keys.catalog.add(records.bind, bindings)
        except Unavailable:
            continue
    # The records exist and their tokens open. An error now would only make the client create them again.
    log.error("keys_left_unbound", records=[binding.record_id for binding in bindings])
    return None


def _inspect(plan: Plan, view: View, org: Org) -> list[Covered]:
    covered = inspect(plan, view.policies, org)
    for item in covered if plan.single else ():
        for cell in item.cells:
            rules = view.policies.rules_for(item.object_name, cell.name.lower())
            if cell.text is None or any(rule.forbid or _is_marker(cell.text, rule) for rule in rules):
                continue
            if fault := values.fault(cell.text, cell.field):
                raise fault
    return covered


def _placement(cell: Cell) -> tuple[float, bytes]:
    """How long a token may be to go in place, and what follows it.

    An invalid value goes up as a token that is invalid in the same way. Salesforce then fails that record
    alone, in whatever shape its API has; and should it accept the token after all, the value is not lost.
    """
    fault = values.fault(cell.text or "", cell.field)
    if cell.field.type == "email":
        if fault is None:
            return 0, tokens.EMAIL_SUFFIX
        return (math.inf, tokens.EMAIL_SUFFIX) if fault.code == "STRING_TOO_LONG" else (0, b"")
    return (math.inf if fault else cell.field.length), b""


def _is_marker(text: str, rule: Rule) -> bool:
    """Whether this is something that cpod shows in place of a value."""
    markers = (RESTRICTED, UNREADABLE, rule.when_deleted, rule.mask and rule.mask.text)
    if any(marker and marker.strip().lower() == text.lower() for marker in markers):
        return True
    return bool(rule.mask and rule.mask.show and "****" in text[:5])


async def _check_policy_objects_exist(plan: Plan, view: View, org: Org) -> None:
    """A misspelt object in a policy would leave the real one unprotected."""
    written: defaultdict[str, set[str]] = defaultdict(set)
    for write in plan.writes:
        if write.object_name.lower() not in view.policies.objects:
            written[write.object_name.lower()].update(map(str.lower, write.fields))
    for object_name, names in written.items():
        sharing = [owner for owner, fields in view.sealed_fields.items() if not names.isdisjoint(fields)]
        for owner in difflib.get_close_matches(object_name, sharing, cutoff=0.8):
            schema = await org.decide(partial(org.get, owner)) or ObjectSchema(owner, {}, {}, {})
            fields = view.sealed_fields[owner]
            if len(await org.never_seen(schema, fields)) == len(fields):
                raise Refusal(
                    "CPOD_OBJECT_NOT_FOUND",
                    f"A policy names {owner}, whose fields no caller has been shown. This write is refused "
                    f"in case that is a misspelling of {object_name}.",
                )


async def _check_policy_fields_exist(covered: list[Covered], view: View, org: Org) -> None:
    """A misspelt field in a policy would let the real one go up in the clear."""
    for object_name, schema in {item.object_name: item.schema for item in covered}.items():
        for name in await org.never_seen(schema, view.sealed_fields.get(object_name, ())):
            raise Refusal(
                "CPOD_FIELD_NOT_FOUND",
                f"A policy names {schema.name}.{name}, which no caller has been shown. Writes to "
                f"{schema.name} are refused in case it is a misspelling.",
            )


async def _given_selectors(
    covered: list[Covered], view: View, org: Org
) -> dict[Covered, dict[str, str | None]]:
    given = {item: governing.given_selectors(item, view.policies) for item in covered}
    wanted: defaultdict[tuple[str, str], list[tuple[Covered, str, str]]] = defaultdict(list)
    for item in covered:
        for lookup, link in governing.links_to_selectors(item, view.policies):
            parent = str(dig(link, "attributes", "type") or lookup.reference_to[0])
            if parent.lower() not in map(str.lower, lookup.reference_to):
                raise Refusal("INVALID_TYPE", f"{lookup.name} does not link to the object that is named.")
            given[item][lookup.name.lower()] = None
            for name, value in link.items():
                if name != "attributes" and (text := values.as_text(value, name)):
                    wanted[parent.lower(), name.lower()].append((item, lookup.name.lower(), text))
    for (parent, name), links in wanted.items():
        schema = await org.decide(partial(org.get, parent))
        found = await _find_one_each(org, schema, name, [text for _, _, text in links], [])
        for (item, selector, _), record in zip(links, found, strict=True):
            given[item][selector] = record.get("id")
    return given


async def _stored_records(
    covered: list[Covered], given: dict[Covered, dict[str, str | None]], view: View, org: Org
) -> dict[Covered, Stored]:
    """What Salesforce has of the records whose id or policy the request leaves open. {} is no such record."""
    stored: dict[Covered, Stored] = {}
    wanted: defaultdict[tuple[str, str], list[tuple[Covered, str]]] = defaultdict(list)
    for item in covered:
        write = item.write
        if not (item.cells or given[item]):
            continue
        if write.match and write.match.field_name.lower() not in write.deferred:
            key = write.match.field_name.lower()
            wanted[item.object_name, key].append((item, write.match.value))
        elif write.record_id and view.policies.selectors(item.object_name):
            wanted[item.object_name, "id"].append((item, write.record_id))
        elif write.created_by:
            creator = next((other for other in covered if other.write is write.created_by), None)
            if creator and creator.object_name == item.object_name:
                stored[item] = {"id": None, **{cell.name.lower(): cell.text for cell in creator.cells}}
                stored[item].update(given[creator])
    for (object_name, key), items in wanted.items():
        schema, selectors = items[0][0].schema, view.policies.selectors(object_name)
        needed = selectors | view.policies.fields_of(object_name) if selectors else set()
        fields = [schema.fields[name].name for name in sorted(needed) if name in schema.fields]
        found = await _find_one_each(org, schema, key, [value for _, value in items], fields)
        for (item, value), record in zip(items, found, strict=True):
            stored[item] = record
            if key in selectors and not record:
                given[item].setdefault(key, value)
    return stored


async def _find_one_each(
    org: Org, schema: ObjectSchema | None, key_name: str, texts: list[str], fields: list[str]
) -> list[Stored]:
    """For each value its one record, or {}. Salesforce itself rejects a value that matches several."""
    key = schema.fields.get(key_name) if schema else None
    if schema is None or key is None:
        return [{} for _ in texts]
    wanted = [canonical(text, key) for text in texts]
    found = await org.find(schema, key, {value for value in wanted if value}, fields)
    return [matches[0] if len(matches := found.get(value or "", [])) == 1 else {} for value in wanted]
