"""The reply to `query?columns=true`, which describes a query's columns and has none of its records."""

from typing import Any

from cpod.sandbox.org.records import Heading, QueryResult
from cpod.sandbox.org.schema import ID_TYPES, NUMBER_TYPES, TEXT_TYPES, Field

_APEX_TYPES = {
    **dict.fromkeys(TEXT_TYPES, "String"),
    **dict.fromkeys(ID_TYPES, "Id"),
    "anyType": "Object",
    "base64": "Blob",
    "currency": "Decimal",
    "int": "Integer",
}


def describe_columns(result: QueryResult) -> dict[str, Any]:
    return {
        "columnMetadata": [_column(heading) for heading in result.headings],
        "entityName": result.sobject.name,
        "groupBy": result.is_grouped,
        "idSelected": any(heading.name == "Id" for heading in result.headings),
        "keyPrefix": result.sobject.prefix,
    }


def _column(heading: Heading) -> dict[str, Any]:
    value = heading.field
    stored = None if heading.function else value
    return {
        # Salesforce counts a child query as an aggregate too.
        "aggregate": bool(heading.function) or (value is None and heading.lookup is None),
        "apexType": _apex_type(stored) if stored else None,
        "booleanType": value is not None and value.type == "boolean",
        "columnName": heading.name,
        "custom": heading.name.endswith(("__c", "__r")),
        "displayName": f"{heading.function.lower()}({value.name})"
        if heading.function and value
        else heading.name,
        "foreignKeyName": heading.lookup.name if heading.lookup else None,
        "insertable": stored is not None and stored.writable,
        "joinColumns": [_column(part) for part in heading.parts],
        "numberType": value is not None and value.type in NUMBER_TYPES,
        "textType": value is not None and value.type in TEXT_TYPES,
        "updatable": stored is not None and stored.updateable,
    }


def _apex_type(field: Field) -> str:
    return _APEX_TYPES.get(field.type, field.type.title())
