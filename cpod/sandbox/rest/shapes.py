"""How records, saves and numbers look in JSON."""

from decimal import Decimal
from typing import Any

import orjson

from cpod.sandbox.org.errors import ApiError
from cpod.sandbox.org.records import Record
from cpod.sandbox.rest.calls import Call, json_object


class _Large(float):
    """A number that Salesforce prints with an exponent, such as 8.0E7."""


def dumps(body: Any) -> bytes:
    return orjson.dumps(body, default=_scientific)


def _scientific(number: _Large) -> orjson.Fragment:
    mantissa, exponent = f"{Decimal(repr(number)).normalize():E}".split("E+")
    return orjson.Fragment(f"{mantissa}{'' if '.' in mantissa else '.0'}E{exponent}")


def record_json(call: Call, record: Record) -> dict[str, Any]:
    url = {"url": call.url_of(record.type, record.id)} if record.id else {}
    body: dict[str, Any] = {"attributes": {"type": record.type, **url}}
    for name, value in record.fields.items():
        if isinstance(value, Record):
            value = record_json(call, value)
        elif isinstance(value, list):
            value = {"totalSize": len(value), "done": True, "records": [record_json(call, r) for r in value]}
        elif value is not None and name == "VersionData" and record.id:
            value = f"{call.url_of(record.type, record.id)}/{name}"
        body[name] = as_printed(value)
    return body


def as_printed(value: Any) -> Any:
    """The value, marked for `dumps` if it is a number that Salesforce prints with an exponent."""
    return _Large(value) if isinstance(value, float) and abs(value) >= 1e7 else value


def values_of(record: Any) -> dict[str, Any]:
    """A record's fields, without its `attributes`."""
    return {name: value for name, value in json_object(record).items() if name != "attributes"}


def pop_field(values: dict[str, Any], name: str) -> Any:
    """Remove a field, however it is spelled, and return its value."""
    taken = [values.pop(key) for key in list(values) if key.lower() == name.lower()]
    return taken[-1] if taken else None


def save_result(record_id: str) -> dict[str, Any]:
    return {"id": record_id, "success": True, "errors": []}


def save_errors(error: ApiError) -> list[dict[str, Any]]:
    return [{"statusCode": error.code, "message": error.message, "fields": error.fields or []}]
