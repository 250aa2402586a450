"""Composite, graph and batch: several calls in one request."""

import re
from typing import Any
from urllib.parse import quote

from cpod.sandbox.org.errors import ApiError, json_parser_error
from cpod.sandbox.rest.calls import Call, Reply, Route, at_most, error_reply, json_member, json_object

MAX_PARTS = 25
MAX_QUERIES_AND_COLLECTIONS = 5
MAX_GRAPHS = 75
MAX_NODES = 500

_REFERENCE = re.compile(r"@\{([^{}]*)\}")
_COSTLY = re.compile(r"/services/data/[^/]+/(query|composite/sobjects)", re.IGNORECASE)
_HALTED = ApiError(
    "PROCESSING_HALTED",
    "The transaction was rolled back since another operation in the same transaction failed.",
)
_BATCH_HALTED = ApiError("BATCH_PROCESSING_HALTED", "Batch processing halted per request", status=412)


def composite(call: Call) -> Reply:
    parts = at_most(MAX_PARTS, _parts(call, call.body), "subrequests")
    at_most(
        MAX_QUERIES_AND_COLLECTIONS, [p for p in parts if _COSTLY.match(p["url"])], "queries or collections"
    )
    return Reply(200, _run(call, parts, json_member(call.body, "allOrNone", bool, False)))


def graph(call: Call) -> Reply:
    graphs = [
        (json_member(each, "graphId", str), _parts(call, each))
        for each in at_most(MAX_GRAPHS, json_member(call.body, "graphs", list), "graphs")
    ]
    at_most(MAX_NODES, [part for _, parts in graphs for part in parts], "nodes")
    results = []
    for graph_id, parts in graphs:
        response = _run(call, parts, all_or_none=True)
        successful = all(part["httpStatusCode"] < 300 for part in response["compositeResponse"])
        results.append({"graphId": graph_id, "graphResponse": response, "isSuccessful": successful})
    return Reply(200, {"graphs": results})


def batch(call: Call) -> Reply:
    _refuse_nesting(call)
    parts = [
        (json_member(part, "method", str), json_member(part, "url", str).lstrip("/"), part.get("richInput"))
        for part in at_most(MAX_PARTS, json_member(call.body, "batchRequests", list), "subrequests")
    ]
    halt_on_error = json_member(call.body, "haltOnError", bool, False)
    results, failed = [], False
    for method, url, body in parts:
        target = "/services/data/" + url.removeprefix("services/data/")
        reply = (
            error_reply(_BATCH_HALTED)
            if failed and halt_on_error
            else call.run_subrequest(method, target, body)
        )
        failed |= reply.status >= 400
        results.append({"statusCode": reply.status, "result": reply.body})
    return Reply(200, {"hasErrors": failed, "results": results})


def _refuse_nesting(call: Call) -> None:
    if call.nested:
        raise ApiError("INVALID_OPERATION", "Composite requests cannot be nested")


def _parts(call: Call, body: Any) -> list[Any]:
    _refuse_nesting(call)
    parts: list[Any] = json_member(body, "compositeRequest", list)
    seen = set()
    for part in parts:
        *_, name = [json_member(part, key, str) for key in ("method", "url", "referenceId")]
        if name in seen or not re.fullmatch(r"[A-Za-z0-9][\w-]*", name):
            raise json_parser_error(f"Invalid or duplicate referenceId: {name}")
        seen.add(name)
    return parts


def _run(call: Call, parts: list[Any], all_or_none: bool) -> dict[str, Any]:
    replies: dict[str, Reply] = {}
    with call.org.store.transaction() as transaction:
        for part in parts:
            reply = replies[part["referenceId"]] = _run_part(call, part, replies)
            if all_or_none and _failed(reply):
                transaction.roll_back()
                replies = {p["referenceId"]: reply if p is part else error_reply(_HALTED) for p in parts}
                break
    return {
        "compositeResponse": [
            {"body": r.body, "httpHeaders": r.headers, "httpStatusCode": r.status, "referenceId": name}
            for name, r in replies.items()
        ]
    }


def _failed(reply: Reply) -> bool:
    # A collection answers 200 even when some of its records fail.
    saves = reply.body if isinstance(reply.body, list) else []
    return reply.status >= 300 or any(save and save.get("success") is False for save in saves)


def _run_part(call: Call, part: dict[str, Any], earlier: dict[str, Reply]) -> Reply:
    try:
        url = _REFERENCE.sub(lambda found: quote(_text(_resolve(found[1], earlier))), part["url"])
        headers = json_object(part.get("httpHeaders") or {})
        return call.run_subrequest(part["method"], url, _expand(part.get("body"), earlier), headers)
    except ApiError as error:
        return error_reply(error)


def _expand(value: Any, earlier: dict[str, Reply]) -> Any:
    if isinstance(value, dict):
        return {name: _expand(inner, earlier) for name, inner in value.items()}
    if isinstance(value, list):
        return [_expand(inner, earlier) for inner in value]
    if not isinstance(value, str):
        return value
    if whole := _REFERENCE.fullmatch(value):
        return _resolve(whole[1], earlier)
    return _REFERENCE.sub(lambda found: _text(_resolve(found[1], earlier)), value)


def _text(value: Any) -> str:
    return "null" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def _resolve(reference: str, earlier: dict[str, Reply]) -> Any:
    """Follow `ref.records[0].Name` into an earlier reply. Unlike field names, these steps mind case."""
    name, *steps = re.split(r"\.|(?=\[)", reference)
    message = f"Invalid reference specified. No value for {reference} found in {name}."
    try:
        value = earlier[name].body if earlier[name].status < 300 else {}
        for step in steps:
            value = value[int(step[1:-1]) if isinstance(value, list) else step]
    except (LookupError, TypeError, ValueError):
        raise ApiError("PROCESSING_HALTED", message) from None
    if isinstance(value, dict | list):
        raise ApiError("PROCESSING_HALTED", message)
    return value


ROUTES: list[Route] = [
    ("POST", "composite", composite),
    ("POST", "composite/graph", graph),
    ("POST", "composite/batch", batch),
]
