"""Turns a GraphQL request into a Plan.

Mutations become record writes. For reads, the SOQL guard is reused: each field that is filtered, sorted,
grouped or aggregated becomes a small SOQL query that uses it in the same way. Those queries are only checked;
none is sent.
"""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

from graphql.language import ast

from cpod.errors import Refusal
from cpod.ids import short_id
from cpod.salesforce.exposure import find_by_name, follow_parents
from cpod.salesforce.graphql.document import (
    FLAG,
    MAX_DEPTH,
    NAME,
    GraphqlDocument,
    InputObject,
    check_forms,
    has_form,
    unsupported_query,
)
from cpod.salesforce.jsonbody import dig
from cpod.salesforce.plan import Expansion, Operation, Plan, PlannedQuery, RecordWrite
from cpod.salesforce.schema import PolicyFields, Schemas

Path = tuple[str, ...]  # An object, then relationships. A step that starts with a colon is a type condition.

_NAME = re.compile(r"[A-Za-z]\w*", re.ASCII)
_MUTATION = re.compile(r"(\w+)(Create|Update|Delete)")
_EXPANSION = re.compile(r"@\{([^{}]*)\}")
_WRAPPERS = frozenset({"edges", "node", "aggregate"})
_OPERATORS = frozenset({"eq", "ne", "lt", "gt", "lte", "gte", "like", "in", "nin", "includes", "excludes"})
_HARMLESS_AGGREGATES = frozenset({"count", "value", "displayValue", "label", "__typename"})
_ID = r"[a-z\d]{15}(?:[a-z\d]{3})?"
# The arguments that name no record's value, each with a regular expression for the scalars in it.
_HARMLESS_ARGUMENTS = {
    **dict.fromkeys(("name", "scope", "apiNames", "parentApiName", "relatedListName"), NAME),
    **dict.fromkeys(("first", "upperBound"), r"\d{1,7}"),
    "after": r"[\w+/=-]*",
    "includeDeprecated": FLAG,
    "locale": r"[a-z]{2,3}(?:[_-]\w{2,8}){0,3}",
    "recordTypeIDs": _ID,
    "objectInfoInputs": f"{NAME}|{_ID}",
}
_INPUT_SETTINGS = {"allOrNone": FLAG, "Id": rf"{_ID}|@\{{[\w.]+\}}"}
# LIKE, because cpod would rewrite an equality and this query is not the one that goes upstream.
_FILTER = "SELECT Id FROM {0} WHERE {1} LIKE 'x'"
_USES = {"orderBy": "SELECT Id FROM {0} ORDER BY {1}", "groupBy": "SELECT {1} FROM {0} GROUP BY {1}"}
_AGGREGATE = "SELECT MAX({1}) FROM {0}"


def plan_graphql(document: GraphqlDocument, policies: PolicyFields, schemas: Schemas) -> Plan:
    """The plan for all of a request's operations, also those that will not run. May raise SchemaNeeded."""
    planner = _Planner(document, policies, schemas)
    for operation in document.operations:
        planner.add(operation, will_run=document.enter_operation(operation))
    planner.plan.queries = [PlannedQuery(text, _never_rewritten) for text in planner.checks]
    return planner.plan


class _InputEditor:
    """The `RecordEditor` for a record that is a GraphQL input object."""

    def __init__(self, record: InputObject) -> None:
        self._edits = record.edits

    def __setitem__(self, name: str, value: Any) -> None:
        if not isinstance(value, str):
            raise unsupported_query("In GraphQL, link a record by its id.")
        self._edits[name](value)

    def __delitem__(self, name: str) -> None:
        self._edits[name](None)


class _Planner:
    """Walks a request, and collects its writes in `plan` and the SOQL queries to check in `checks`."""

    def __init__(self, document: GraphqlDocument, policies: PolicyFields, schemas: Schemas) -> None:
        self.plan = Plan()
        self.checks: dict[str, None] = {}  # A set that keeps its order.
        self._document = document
        self._policies = policies
        self._schemas = schemas
        self._mutations: set[int] = set()

    def add(self, operation: ast.OperationDefinitionNode, *, will_run: bool) -> None:
        for root, _, _ in self._document.selected_fields(operation):
            if root.name.value != "uiapi":
                self._add_read(root, ())
            elif operation.operation.value == "mutation":
                settings = self._known_arguments(root, "input").get("input") or InputObject()
                check_forms(_require_input(settings, {"allOrNone"}), _INPUT_SETTINGS)
                for node, _, _ in self._document.selected_fields(root):
                    self._add_mutation(
                        node, ("data", _reply_key(root), _reply_key(node)) if will_run else None
                    )
            else:
                self._known_arguments(root)
                for node, _, _ in self._document.selected_fields(root):
                    self._add_uiapi_field(node)

    def _add_uiapi_field(self, node: ast.FieldNode) -> None:
        if node.name.value not in ("query", "aggregate"):
            self._add_read(node, ())
            return
        self._known_arguments(node)
        for each, _, _ in self._document.selected_fields(node):
            self._add_read(each, (each.name.value,))

    def _add_read(self, node: ast.FieldNode, path: Path, depth: int = 0) -> None:
        """Adds the checks for a selected field and all that is under it.

        `path` leads to the records that the field is about. If it is empty, the field is not about records
        and may have no filter.
        """
        if depth > MAX_DEPTH:
            raise Refusal("CPOD_TOO_LARGE", "The query is nested too deeply.")
        arguments = self._known_arguments(node, *(("where", *_USES) if path else ()))
        if arguments.get("where"):
            self._add_filter(arguments["where"], self._objects_at(path))
        for name, use in _USES.items():
            if arguments.get(name):
                if not has_form(arguments[name], NAME):
                    raise unsupported_query(f"{name} may hold only names, such as a field and ASC.")
                self._add_sort_or_group(arguments[name], self._objects_at(path), use)
        for child, conditions, _ in self._document.selected_fields(node):
            name = child.name.value
            here = (*path, *(f":{each}" for each in conditions)) if path else ()
            if path and node.name.value == "aggregate":
                functions = {each.name.value for each, _, _ in self._document.selected_fields(child)}
                if not functions <= _HARMLESS_AGGREGATES:
                    self._add_check(_AGGREGATE, self._objects_at(path), name)
            self._add_read(child, here if name in _WRAPPERS or not path else (*here, name), depth + 1)

    def _known_arguments(self, node: ast.FieldNode, *known: str) -> InputObject:
        arguments = self._document.arguments(node)
        if not arguments.keys() <= {*_HARMLESS_ARGUMENTS, *known}:
            raise unsupported_query(f"{node.name.value} has an argument that cpod does not know.")
        check_forms(arguments, _HARMLESS_ARGUMENTS)
        return arguments

    def _objects_at(self, path: Path) -> tuple[str, ...]:
        """The objects that a path may lead to: several if it ends at a polymorphic lookup."""
        objects: tuple[str, ...] = (path[0].lower(),)
        for step in map(str.lower, path[1:]):
            if step.startswith(":"):
                objects = (step[1:],) if step[1:] in objects else objects
                continue
            schema = self._schemas.get(objects[0]) if len(objects) == 1 else None
            child = find_by_name(schema.children, step) if schema else None
            objects = (child.lower(),) if child else follow_parents(objects, [step], self._schemas)
            if not objects:
                raise Refusal("INVALID_FIELD", f"cpod cannot tell which object {step} leads to.")
        return objects

    def _add_filter(self, condition: Any, objects: tuple[str, ...]) -> None:
        for name, value in _entries(condition):
            if name in ("and", "or", "not"):
                self._add_filter(value, objects)
            elif parents := self._parents(objects, name):
                self._add_filter(value, parents)
            else:
                for operator, operand in _entries(value):
                    self._add_comparison(objects, name, operator, operand)

    def _add_comparison(self, objects: tuple[str, ...], name: str, operator: str, operand: Any) -> None:
        if operator in ("inq", "ninq"):
            for other, condition in _entries(operand):
                if other != "ApiName":
                    self._add_filter(condition, (other.lower(),))
                    self._add_check(_FILTER, (other.lower(),), str(dig(operand, "ApiName") or "Id"))
        elif operator not in _OPERATORS and isinstance(operand, dict) and not _OPERATORS.isdisjoint(operand):
            self._add_check(_FILTER, objects, operator)  # `name` may be a misspelt relationship.
            raise Refusal("INVALID_FIELD", f"cpod cannot tell which object {name} leads to.")
        if operand is not None or operator not in ("eq", "ne"):
            self._add_check(_FILTER, objects, name)

    def _add_sort_or_group(self, arrangement: Any, objects: tuple[str, ...], use: str) -> None:
        for name, value in _entries(arrangement):
            if parents := self._parents(objects, name):
                self._add_sort_or_group(value, parents, use)
            elif isinstance(value, dict):  # Not the `type` of a grouping.
                self._add_check(use, objects, name)

    def _parents(self, objects: tuple[str, ...], name: str) -> tuple[str, ...]:
        """The objects that `name` leads to if it is a relationship, or one type of a polymorphic one."""
        if len(objects) > 1 and name.lower() in objects:
            return (name.lower(),)
        return follow_parents(objects, [name.lower()], self._schemas)

    def _add_check(self, use: str, objects: tuple[str, ...], name: str) -> None:
        """Adds a query that uses the field `name` in the way that the SOQL template `use` does."""
        if not all(map(_NAME.fullmatch, (name, *objects))):
            raise Refusal("INVALID_FIELD", "An argument has a member that is not a field name.")
        # Name is the object that stands for the target of any polymorphic lookup.
        self.checks[use.format(objects[0] if len(objects) == 1 else "Name", name)] = None

    def _add_mutation(self, node: ast.FieldNode, reply_path: Path | None) -> None:
        """Adds the write of one mutation.

        `reply_path` leads to its result, and is None if it will not run.
        """
        found = _MUTATION.fullmatch(node.name.value)
        if found is None:
            self._add_read(node, ())
            return
        if id(node) in self._mutations:
            raise unsupported_query("A fragment that holds a mutation can be spread only once.")
        self._mutations.add(id(node))
        object_name, verb = found.groups()
        allowed = {"Create": {object_name}, "Update": {object_name, "Id"}, "Delete": {"Id"}}[verb]
        given = _require_input(self._known_arguments(node, "input").get("input", InputObject()), allowed)
        check_forms(given, _INPUT_SETTINGS)
        for child, _, _ in self._document.selected_fields(node):
            self._add_read(child, (object_name,))
        # An operation that is not the one to run usually comes without its variables.
        if verb != "Delete" and object_name in given:
            self._add_write(node, object_name, Operation(verb.lower()), given, reply_path)

    def _add_write(
        self,
        node: ast.FieldNode,
        object_name: str,
        operation: Operation,
        given: InputObject,
        reply_path: Path | None,
    ) -> None:
        record = _require_input(given.get(object_name))
        id_path = self._id_path(node)
        find_saved_id: Callable[[Any], Any] = partial(
            _read_saved_id, (*reply_path, *id_path) if reply_path and id_path else None
        )
        write = RecordWrite(object_name, operation, record, _InputEditor(record), find_saved_id)
        write.record_id = short_id(str(given.get("Id")))
        self._note_expansions(write)
        is_protected = not self._policies.fields_of(object_name.lower()).isdisjoint(map(str.lower, record))
        if is_protected and operation is Operation.UPDATE and write.record_id is None:
            raise unsupported_query("An update of a protected field must give the record's id itself.")
        if is_protected and operation is Operation.CREATE and id_path is None:
            raise unsupported_query("Select Record { Id }, so that cpod can bind the new record to its key.")
        self.plan.writes.append(write)

    def _note_expansions(self, write: RecordWrite) -> None:
        deferred = {}
        for name, value in write.fields.items():
            if not _NAME.fullmatch(name) or (name.lower() == "id" and value is not None):
                raise Refusal("INVALID_FIELD", "A record has a member that is not a writable field.")
            if isinstance(value, str) and (expansion := _EXPANSION.fullmatch(value)):
                deferred[name.lower()] = False
                steps = tuple(step for step in expansion[1].split(".")[1:] if step != "value")
                self.plan.expansions.append(Expansion(None, steps))
        write.deferred_fields = deferred

    def _id_path(self, node: ast.FieldNode) -> Path | None:
        """Where the record's id will be within a mutation's result, or None if it may not be there."""
        for record, _, has_record in self._document.selected_fields(node):
            for field, _, has_field in self._document.selected_fields(record):
                if has_record and has_field and (record.name.value, field.name.value) == ("Record", "Id"):
                    return _reply_key(record), _reply_key(field)
        return None


def _reply_key(node: ast.FieldNode) -> str:
    return (node.alias or node.name).value


def _require_input(value: Any, allowed: set[str] | None = None) -> InputObject:
    if not isinstance(value, InputObject) or not value.keys() <= (allowed or value.keys()):
        raise unsupported_query("An input is not an object, or has a member that cpod does not know.")
    if len(set(map(str.lower, value))) < len(value):
        raise Refusal("CPOD_DUPLICATE_KEY", "An input names one member twice. Letter case is ignored.")
    return value


def _entries(value: Any) -> Iterator[tuple[str, Any]]:
    """The members of an input object, or of each in a list: GraphQL accepts one item for a list of them."""
    for item in value if isinstance(value, list) else [value]:
        if item is not None:
            yield from _require_input(item).items()


def _read_saved_id(path: Path | None, reply: Any) -> Any:
    return dig(reply, *path) if path else None


def _never_rewritten(_: str) -> NoReturn:
    raise unsupported_query("GraphQL cannot filter on a protected field. Use a SOQL query.")
