"""SOSL and parameterizedSearch. A record matches if its text has every word; there is no ranking."""

import re
from typing import Any

from aiohttp import web

from cpod.sandbox.org.errors import ApiError
from cpod.sandbox.org.objects import OBJECTS
from cpod.sandbox.org.query import run_query
from cpod.sandbox.org.records import MAX_PAGE, Record
from cpod.sandbox.org.schema import TEXT_TYPES
from cpod.sandbox.org.state import Org
from cpod.sandbox.org.store import RowStore
from cpod.sandbox.rest.calls import Call, Reply, Route, json_member, json_object
from cpod.sandbox.rest.json_apis import mount
from cpod.sandbox.rest.shapes import record_json

_FLAGS = re.IGNORECASE | re.DOTALL
_SEARCH = re.compile(r"\s*FIND\s*\{((?:[^\\}]|\\.)*)\}\s*(?:IN\s+\w+\s+FIELDS\s*)?(RETURNING\s+)?", _FLAGS)
_INSIDE = r"'(?:[^'\\]|\\.)*+'|[^'()]"
_OBJECT = re.compile(r"(\w+)\s*")
_PIECE = re.compile(rf"(?:{_INSIDE})++|[()]", _FLAGS)
_CLAUSE = re.compile(r"\b(?=WHERE\b|ORDER\s+BY\b|LIMIT\b)|\Z", _FLAGS)

Target = tuple[str, str, str]  # An object, its fields, and the SOQL clauses that follow.


def run_search(store: RowStore, sosl: str) -> list[Record]:
    found = _SEARCH.match(sosl)
    if found is None:
        raise ApiError(
            "MALFORMED_SEARCH", "No search term found. The search term must be enclosed in braces."
        )
    targets, rest = [], sosl[found.end() :]
    while found[2] and (name := _OBJECT.match(rest)):
        inside, rest = _parenthesised(rest[name.end() :])
        fields, clauses = _CLAUSE.split(inside, maxsplit=1)
        targets.append((name[1], fields or "Id", clauses))
        if not rest.lstrip().startswith(","):
            break
        rest = rest.lstrip(", \n")
    limit = re.search(r"\bLIMIT\s+(\d{1,9})", rest, _FLAGS)
    return _find(store, found[1], targets)[: int(limit[1]) if limit else MAX_PAGE]


def _parenthesised(text: str) -> tuple[str, str]:
    if not text.startswith("("):
        return "", text
    depth = 0
    for piece in _PIECE.finditer(text):
        depth += (piece[0] == "(") - (piece[0] == ")")
        if not depth:
            return text[1 : piece.start()], text[piece.end() :]
    raise ApiError("MALFORMED_SEARCH", "A parenthesis is not closed")


def _find(store: RowStore, terms: str, targets: list[Target]) -> list[Record]:
    words = re.sub(r'[\\*"]', "", terms).lower().split()
    records = []
    everything = [(name, "Id", "") for name, sobject in OBJECTS.items() if store.has_object(sobject)]
    for name, fields, clauses in targets or everything:
        result = run_query(store, f"SELECT {fields} FROM {name} {clauses}")  # noqa: S608
        for row in result.rows:
            record = result.build(row)
            texts = [row.get(each.name) for each in OBJECTS[record.type].fields if each.type in TEXT_TYPES]
            if all(word in " ".join(filter(None, texts)).lower() for word in words):
                records.append(record)
    return records


def _reply(call: Call, records: list[Record]) -> Reply:
    return Reply(200, {"searchRecords": [record_json(call, record) for record in records]})


def _target(name: str, fields: str, where: Any) -> Target:
    return name, fields or "Id", f"WHERE {where}" if where else ""


def _by_sosl(call: Call) -> Reply:
    return _reply(call, run_search(call.org.store, call.params.get("q", "")))


def _by_parameters(call: Call) -> Reply:
    given = call.params
    name = given.get("sobject", "")
    fields = given.get(f"{name}.fields", given.get("fields", ""))
    targets = [_target(name, fields, given.get(f"{name}.where"))] if name else []
    return _reply(call, _find(call.org.store, given.get("q", ""), targets))


def _by_document(call: Call) -> Reply:
    shared = json_member(call.body, "fields", list, [])
    targets = [
        _target(
            json_member(each, "name", str),
            ",".join(json_member(each, "fields", list, shared)),
            each.get("where"),
        )
        for each in map(json_object, json_member(call.body, "sobjects", list, []))
    ]
    return _reply(call, _find(call.org.store, json_member(call.body, "q", str), targets))


ROUTES: list[Route] = [
    ("GET", "search", _by_sosl),
    ("GET", "parameterizedSearch", _by_parameters),
    ("POST", "parameterizedSearch", _by_document),
]


def register(app: web.Application, org: Org) -> None:
    mount(app, org, "search|parameterizedSearch", ROUTES, entities=False)
