"""sObject trees: create records with their children, all or none."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from cpod.sandbox.org.errors import ApiError
from cpod.sandbox.org.objects import find_children
from cpod.sandbox.org.schema import SObject
from cpod.sandbox.rest.calls import Call, Reply, Route, at_most, json_member, sobject_in_url
from cpod.sandbox.rest.collections import typed_record
from cpod.sandbox.rest.shapes import save_errors

MAX_RECORDS = 200
MAX_LEVELS = 5


@dataclass(frozen=True)
class _Node:
    reference: str
    sobject: SObject
    values: dict[str, Any]
    level: int
    # The lookup field to fill in, and the parent's reference.
    link: dict[str, str]


def create(call: Call, name: str) -> Reply:
    nodes = at_most(MAX_RECORDS, list(_flatten(sobject_in_url(name), call.body, 1, {})), "records")
    if len({node.reference for node in nodes}) < len(nodes):
        raise ApiError("INVALID_INPUT", "Duplicate ReferenceId provided in the request.")
    ids: dict[str, str] = {}
    failures = []
    with call.org.store.transaction() as transaction:
        for node in sorted(nodes, key=lambda node: node.level):
            if all(parent in ids for parent in node.link.values()):
                link = {lookup: ids[parent] for lookup, parent in node.link.items()}
                try:
                    ids[node.reference] = call.writer.create(node.sobject, node.values | link)
                except ApiError as error:
                    failures.append({"referenceId": node.reference, "errors": save_errors(error)})
        if failures:
            transaction.roll_back()
            return Reply(400, {"hasErrors": True, "results": failures})
    return Reply(201, {"hasErrors": False, "results": [{"referenceId": r, "id": i} for r, i in ids.items()]})


def _flatten(expected: SObject, body: Any, level: int, link: dict[str, str]) -> Iterator[_Node]:
    if level > MAX_LEVELS:
        raise ApiError("LIMIT_EXCEEDED", f"A tree may be at most {MAX_LEVELS} levels deep")
    for record in json_member(body, "records", list):
        sobject, values = typed_record(record)
        if sobject is not expected:
            raise ApiError("INVALID_TYPE", f"Expected a record of type {expected.name}")
        reference = json_member(record["attributes"], "referenceId", str)
        for name in list(values):
            if children := find_children(sobject, name):
                child, lookup = children
                yield from _flatten(child, values.pop(name), level + 1, {lookup.name: reference})
        yield _Node(reference, sobject, values, level, link)


ROUTES: list[Route] = [("POST", "composite/tree/*", create)]
