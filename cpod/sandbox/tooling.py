"""What an administrator configures in Setup, and the Tooling queries that read it. No rule is enforced."""

from collections.abc import Callable
from typing import Any

from aiohttp import web

from cpod.sandbox.org.errors import ApiError, malformed_query
from cpod.sandbox.org.objects import OBJECTS
from cpod.sandbox.org.schema import Row
from cpod.sandbox.org.soql import Comparison, Condition, FieldTerm, Query, parse
from cpod.sandbox.org.state import Org
from cpod.sandbox.rest.calls import Call, Reply
from cpod.sandbox.rest.json_apis import mount

_ENTITY = "EntityDefinition.QualifiedApiName"
_COLUMNS = {
    "FieldDefinition": (
        *(_ENTITY, "QualifiedApiName", "IsFieldHistoryTracked"),
        *("ComplianceGroup", "SecurityClassification"),
    ),
    "ValidationRule": (_ENTITY, "Id", "ValidationName", "Active", "Metadata"),
    "LeadConvertSettings": ("Id", "Metadata"),
}


class Setup:
    """The org's configuration, which a test fills in through `Sandbox.setup` and a client can query."""

    def __init__(self, org: Org) -> None:
        self.is_visible = True  # False stands for a user without View Setup and Configuration.
        self._org = org
        self._classes: dict[tuple[str, str], tuple[str | None, str | None]] = {}
        self._validations: list[Row] = []

    def classify(
        self, object_name: str, field: str, compliance: str | None = None, sensitivity: str | None = None
    ) -> None:
        """Set a field's data classification.

        `compliance` is a list such as "PII;GDPR", and `sensitivity` a level such as "Restricted".
        """
        self._classes[object_name, field] = (compliance, sensitivity)

    def add_validation_rule(self, object_name: str, name: str, formula: str, *, active: bool = True) -> None:
        rule = {_ENTITY: object_name, "Id": self._org.new_id("03d"), "ValidationName": name, "Active": active}
        self._validations.append(rule | {"Metadata": {"active": active, "errorConditionFormula": formula}})

    def add_duplicate_rule(self, object_name: str, name: str, *fields: str, active: bool = True) -> None:
        """A duplicate rule, and a matching rule of the same name that compares these fields."""
        named = {"DeveloperName": name, "SobjectType": object_name}
        with self._org.lock:
            self._put("DuplicateRule", named | {"IsActive": active})
            matching = self._put("MatchingRule", named | {"RuleStatus": "Active" if active else "Inactive"})
            for field in fields:
                self._put("MatchingRuleItem", {"MatchingRuleId": matching, "Field": field})

    def map_lead_field(self, field: str, object_name: str, target: str) -> None:
        """Make converting a lead copy `field` to the field `target` of another object."""
        with self._org.lock:
            self._org.lead_mappings.setdefault(object_name, []).append((field, target))

    def register(self, app: web.Application) -> None:
        mount(app, self._org, "tooling/query", [("GET", "tooling/query", self._query)], entities=False)

    def _put(self, object_name: str, values: Row) -> str:
        sobject = OBJECTS[object_name]
        record_id = self._org.new_id(sobject.prefix)
        self._org.store.put(sobject, {"Id": record_id, **values})
        return record_id

    def _query(self, call: Call) -> Reply:
        query = parse(call.params.get("q", ""))
        asked = query.sources[0].path
        name = next((name for name in _COLUMNS if name.lower() == asked.lower()), None)
        if name is None or not self.is_visible:
            raise ApiError("INVALID_TYPE", f"sObject type '{asked}' is not supported.")
        if name == "FieldDefinition" and query.where is None:
            raise malformed_query("FieldDefinition: a filter on a reified column is required")
        columns = [_column(name, term) for term in query.select]
        if _ENTITY in columns or query.order or query.group or query.offset:
            raise malformed_query("The sandbox's Tooling queries select plain fields, in no order")
        rows = list(filter(_filter(name, query.where), self._rows(name)))[: query.limit]
        if "Metadata" in columns and len(rows) > 1:
            raise malformed_query("A query for Metadata must specify no more than one row")
        records = [{"attributes": {"type": name}} | {each: row[each] for each in columns} for row in rows]
        counts = {"size": len(rows), "totalSize": len(rows), "done": True, "queryLocator": None}
        return Reply(200, counts | {"entityTypeName": name if rows else None, "records": records})

    def _rows(self, name: str) -> list[Row]:
        if name == "ValidationRule":
            return self._validations
        if name == "LeadConvertSettings":
            mappings = [
                {
                    "inputObject": "Lead",
                    "outputObject": object_name,
                    "mappingFields": [
                        {"inputField": field, "outputField": target} for field, target in pairs
                    ],
                }
                for object_name, pairs in self._org.lead_mappings.items()
            ]
            return [{"Id": None, "Metadata": {"objectMapping": mappings}}] if mappings else []
        rows = []
        for sobject in OBJECTS.values():
            # An address is defined as a whole, without its parts.
            for field in (each for each in sobject.fields if each.compound in (None, "Name")):
                is_tracked = self._org.store.is_tracked(sobject) and (
                    field.updateable or field.type == "address"
                )
                classes = self._classes.get((sobject.name, field.name), (None, None))
                values = (sobject.name, field.name, is_tracked, *classes)
                rows.append(dict(zip(_COLUMNS[name], values, strict=True)))
        return rows


def _column(name: str, term: FieldTerm | Query) -> str:
    if not isinstance(term, FieldTerm) or term.function:
        raise malformed_query("The sandbox's Tooling queries take no functions or subqueries")
    for column in _COLUMNS[name]:
        if column.lower() == term.path.lower():
            return column
    raise ApiError("INVALID_FIELD", f"No such column '{term.path}' on entity '{name}'.")


def _filter(name: str, condition: Condition | None) -> Callable[[Row], bool]:
    if condition is None:
        return lambda _: True
    if isinstance(condition, Comparison):
        if condition.operator == "=" and isinstance(condition.operand, list):
            column, wanted = _column(name, condition.term), _folded(condition.operand[0].value)
            return lambda row: bool(_folded(row[column]) == wanted)
    elif condition.operator == "AND":
        parts = [_filter(name, part) for part in condition.parts]
        return lambda row: all(part(row) for part in parts)
    raise malformed_query("The sandbox's Tooling queries filter with = and AND only")


def _folded(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value
