"""A little GraphQL: one object's records by equality, and creates and updates. Nothing is type-checked."""

import re
from collections.abc import Iterator
from typing import Any

import graphql
from graphql.language import ast

from cpod.sandbox.org.errors import ApiError
from cpod.sandbox.org.schema import Row, SObject
from cpod.sandbox.rest.calls import Call, Reply, json_member, json_object, sobject_in_url


def execute(call: Call) -> Reply:
    try:
        return Reply(200, {"data": _Execution(call).run(), "errors": []})
    except (ApiError, graphql.GraphQLError) as error:
        return Reply(200, {"data": {}, "errors": [{"message": error.message}]})


class _Execution:
    def __init__(self, call: Call) -> None:
        self._call = call
        self._variables = dict(call.body.get("variables") or {}) if isinstance(call.body, dict) else {}
        self._definitions = graphql.parse(json_member(call.body, "query", str)).definitions

    def run(self) -> Any:
        wanted = self._call.body.get("operationName")
        for each in self._definitions:
            if isinstance(each, ast.OperationDefinitionNode) and wanted in (
                None,
                each.name and each.name.value,
            ):
                for variable in each.variable_definitions or ():
                    if variable.default_value:
                        default = graphql.value_from_ast_untyped(variable.default_value)
                        self._variables.setdefault(variable.variable.name.value, default)
                return self._select(each, {"uiapi": self._uiapi})
        raise ApiError("INVALID_OPERATION", "Unknown operation")

    def _fields(self, parent: Any) -> Iterator[ast.FieldNode]:
        for node in parent.selection_set.selections:
            if isinstance(node, ast.FragmentSpreadNode):
                fragments = (
                    each for each in self._definitions if isinstance(each, ast.FragmentDefinitionNode)
                )
                node = next(each for each in fragments if each.name.value == node.name.value)
            yield from [node] if isinstance(node, ast.FieldNode) else self._fields(node)

    def _select(self, node: Any, source: Any) -> Any:
        """The value of a node, with only the fields that it selects.

        `source` is a value, a list or dict of sources, or a function from a field to its source.
        """
        if isinstance(source, list):
            return [self._select(node, each) for each in source]
        if source is None or not node.selection_set:
            return source
        return {
            (field.alias or field.name).value: self._select(
                field, source(field) if callable(source) else source.get(field.name.value)
            )
            for field in self._fields(node)
        }

    def _argument(self, field: ast.FieldNode, name: str) -> dict[str, Any]:
        given = (each.value for each in field.arguments or () if each.name.value == name)
        return json_object(next((graphql.value_from_ast_untyped(v, self._variables) for v in given), {}))

    def _uiapi(self, field: ast.FieldNode) -> Any:
        found = re.fullmatch(r"(\w+)(Create|Update)", field.name.value)
        if found is None:
            return self._connection
        sobject, given = sobject_in_url(found[1]), self._argument(field, "input")
        values = {k: v for k, v in json_member(given, found[1], dict).items() if v is not graphql.Undefined}
        if found[2] == "Create":
            record_id = self._call.writer.create(sobject, values)
        else:
            record_id = self._call.writer.update(sobject, json_member(given, "Id", str), values)
        return {"success": True, "Record": _node(sobject, self._call.org.store.get(sobject, record_id) or {})}

    def _connection(self, field: ast.FieldNode) -> Any:
        sobject = sobject_in_url(field.name.value)
        rows = self._call.org.store.scan(sobject)
        for name, test in self._argument(field, "where").items():
            column = sobject.field(name)
            if column is None or json_object(test).keys() != {"eq"}:
                raise ApiError("INVALID_OPERATION", "The sandbox filters only with eq on a field")
            rows = [row for row in rows if column.key(row.get(column.name)) == column.key(test["eq"])]
        return {"totalCount": len(rows), "edges": [{"node": _node(sobject, row)} for row in rows]}


def _node(sobject: SObject, row: Row) -> dict[str, Any]:
    return {each.name: {"value": sobject.read(row, each)} for each in sobject.fields} | {"Id": row["Id"]}
