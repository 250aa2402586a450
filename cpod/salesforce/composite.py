"""Requests that hold other calls: composite, batch and graph.

In composite and graph requests Salesforce expands `@{part.path}` itself, after cpod has seen the request.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from cpod.errors import Refusal
from cpod.salesforce import headers
from cpod.salesforce.call import METHOD_PARAMETER, ApiCall, UnknownRoute, resolve_call
from cpod.salesforce.jsonbody import dig, malformed_json, require_list, require_object, require_string
from cpod.salesforce.plan import Expansion, Operation, Plan, RecordWrite
from cpod.salesforce.rest import plan_call
from cpod.salesforce.routes.rest import RestKind

_REFERENCE = re.compile(r"@\{([^{}]*)\}")
_STEP = re.compile(r"\w+")
_NESTING = (RestKind.COMPOSITE, RestKind.BATCH, RestKind.COMPOSITE_GRAPH)
_FROM = re.compile(r"\bFROM\s+(\w+)", re.IGNORECASE)

Select = Callable[[Any], Any]  # Picks a piece out of a parsed reply.


@dataclass(slots=True)
class _Part:
    call: ApiCall
    plan: Plan
    reply: Select


def plan_request(call: ApiCall, body: Any) -> Plan:
    """The plan for any REST call."""
    if call.route.kind not in _NESTING:
        return plan_call(call, body)
    plan = Plan()
    if call.route.kind is RestKind.COMPOSITE:
        request = require_object(body, "The body", {"allOrNone", "collateSubrequests", "compositeRequest"})
        _add_chain(plan, request, lambda reply: reply)
    elif call.route.kind is RestKind.COMPOSITE_GRAPH:
        for graph in require_list(require_object(body, "The body", {"graphs"}).get("graphs"), "graphs"):
            require_object(graph, "A graph", {"graphId", "compositeRequest"})
            _add_chain(plan, graph, partial(_graph_reply, graph.get("graphId")))
    else:
        request = require_object(body, "The body", {"haltOnError", "batchRequests"})
        for place, part in enumerate(require_list(request.get("batchRequests"), "batchRequests")):
            require_object(part, "A subrequest", {"method", "url", "richInput"})
            _add_part(plan, part, "richInput", partial(_batch_reply, place))
    return plan


def _add_chain(plan: Plan, request: dict[str, Any], reply: Select) -> None:
    earlier: dict[str, _Part] = {}
    for node in require_list(request.get("compositeRequest"), "compositeRequest"):
        require_object(node, "A subrequest", {"method", "url", "referenceId", "body", "httpHeaders"})
        name = require_string(node.get("referenceId"), "referenceId")
        if name in earlier:
            raise malformed_json("Each referenceId must be used once.")
        if not all(map(headers.is_known, require_object(node.get("httpHeaders") or {}, "httpHeaders"))):
            raise Refusal("CPOD_UNKNOWN_HEADER", "A subrequest has a header that cpod cannot vouch for.")
        part = _add_part(plan, node, "body", partial(_chain_reply, reply, name))
        for source, *path in _references([node["url"], *part.call.parameters.values(), node.get("body")]):
            plan.expansions.append(Expansion(_object_returned(earlier.get(source)), tuple(path)))
        for write in part.plan.writes:
            _follow_references(write, part.call, earlier)
        earlier[name] = part


def _add_part(plan: Plan, node: dict[str, Any], body_name: str, reply: Select) -> _Part:
    url = require_string(node.get("url"), "url")
    # Batch URLs start at the version.
    prefix = "" if url.startswith("/services/") else "/services/data" if url[:1] == "/" else "/services/data/"
    call = resolve_call(require_string(node.get("method"), "method").upper(), prefix + url)
    if call.route.kind in _NESTING or METHOD_PARAMETER in call.parameters:
        raise Refusal("CPOD_ROUTE_REFUSED", "A subrequest can neither hold others nor override its method.")
    if not isinstance(call.route.kind, RestKind):
        raise UnknownRoute
    part = _Part(call, plan_call(call, node.get(body_name)), reply)

    def in_url(replace: Callable[[str], None]) -> Callable[[str], None]:
        def edit(value: str) -> None:
            before = call.target
            replace(value)
            if call.target != before:
                node["url"] = call.target.removeprefix(prefix)

        return edit

    upsert_keys = [write.match for write in part.plan.writes if write.match]
    for item in part.plan.queries + part.plan.searches + part.plan.matches + upsert_keys:
        item.replace = in_url(item.replace)
    for write in part.plan.writes:
        write.find_saved_id = partial(_within, reply, write.find_saved_id)
    plan.writes += part.plan.writes
    plan.matches += part.plan.matches
    plan.queries += part.plan.queries
    plan.searches += part.plan.searches
    return part


def _follow_references(write: RecordWrite, call: ApiCall, earlier: dict[str, _Part]) -> None:
    write.deferred_fields = {
        name.lower(): isinstance(value, str) and _creator(value, earlier) is not None
        for name, value in write.fields.items()
        if any(_references(value))
    }
    if write.match and _REFERENCE.search(write.match.value):
        write.deferred_fields[write.match.field_name.lower()] = False
    if write.operation is not Operation.UPDATE or write.record_id:
        return
    given = {name.lower(): value for name, value in write.fields.items()}.get("id")
    target = call.arguments["id"] if call.route.kind is RestKind.UPDATE else str(given)
    write.created_by = _creator(target, earlier)
    if _REFERENCE.fullmatch(target):
        source, *path = next(_references(target))
        if source in earlier:
            write.find_saved_id = partial(_within, earlier[source].reply, partial(_follow, path))


def _creator(value: str, earlier: dict[str, _Part]) -> RecordWrite | None:
    """The write whose new record's id `value` stands for, if it is that and nothing more."""
    if not _REFERENCE.fullmatch(value):
        return None
    source, *path = next(_references(value))
    writes = earlier[source].plan.writes if source in earlier else []
    if path[-1:] != ["id"] or len(path) > 2 or not all(step.isdecimal() for step in path[:-1]):
        return None
    write: RecordWrite | None = dig(writes, int(path[0][:9]) if len(path) == 2 else 0)
    return write if write and write.operation is Operation.CREATE else None


def _references(value: Any) -> Iterator[list[str]]:
    """The steps of each reference in a JSON value."""
    if isinstance(value, str):
        yield from (_STEP.findall(found) or [""] for found in _REFERENCE.findall(value))
    elif isinstance(value, dict | list):
        for child in value.values() if isinstance(value, dict) else value:
            yield from _references(child)


def _object_returned(part: _Part | None) -> str | None:
    if part is None or part.plan.searches:
        return None
    if part.plan.queries:
        objects = _FROM.findall(part.plan.queries[0].text)
        return objects[0] if len(objects) == 1 else None
    arguments = part.call.arguments.groupdict()
    is_relationship = arguments.get("id") and arguments.get("field")
    return None if is_relationship else arguments.get("object")


def _within(outer: Select, inner: Select, reply: Any) -> Any:
    return inner(outer(reply))


def _follow(path: list[str], body: Any) -> Any:
    return dig(body, *(int(step[:9]) if step.isdecimal() else step for step in path))


def _named(results: Any, key: str, name: Any) -> Any:
    return next((result for result in results or () if dig(result, key) == name), None)


def _chain_reply(outer: Select, name: str, reply: Any) -> Any:
    return dig(_named(dig(outer(reply), "compositeResponse"), "referenceId", name), "body")


def _graph_reply(graph_id: Any, reply: Any) -> Any:
    return dig(_named(dig(reply, "graphs"), "graphId", graph_id), "graphResponse")


def _batch_reply(place: int, reply: Any) -> Any:
    return dig(reply, "results", place, "result")
