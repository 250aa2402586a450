"""sObject collections: up to 200 records a call."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from cpod.sandbox.org.errors import ApiError
from cpod.sandbox.org.objects import find_object, object_of
from cpod.sandbox.org.records import named_fields, retrieve
from cpod.sandbox.org.schema import SObject
from cpod.sandbox.org.values import checked_id
from cpod.sandbox.org.writes import key_field
from cpod.sandbox.rest.calls import Call, Reply, Route, at_most, json_member, sobject_in_url
from cpod.sandbox.rest.shapes import pop_field, record_json, save_errors, save_result, values_of

MAX_WRITES = 200
MAX_READS = 2_000
ROLLED_BACK = ApiError(
    "ALL_OR_NONE_OPERATION_ROLLED_BACK",
    "Record rolled back because not all records were valid and the request was using AllOrNone header",
)
# These spoil the whole request, as Salesforce meets them while it reads the body.
_FATAL = ("JSON_PARSER_ERROR", "INVALID_FIELD")

TypedRecord = tuple[SObject, dict[str, Any]]


def typed_record(record: Any) -> TypedRecord:
    """The object that a record names in its `attributes`, and its other members."""
    name = json_member(json_member(record, "attributes", dict), "type", str)
    sobject = find_object(name)
    if sobject is None:
        raise ApiError("INVALID_TYPE", f"sObject type '{name}' is not supported.")
    return sobject, values_of(record)


def create(call: Call) -> Reply:
    def save(record: TypedRecord) -> dict[str, Any]:
        if pop_field(record[1], "Id"):
            raise ApiError("INVALID_FIELD_FOR_INSERT_UPDATE", "cannot specify Id in an insert call", ["Id"])
        return save_result(call.writer.create(*record))

    return _save_each(call, _records(call), save, _all_or_none(call))


def update(call: Call) -> Reply:
    def save(record: TypedRecord) -> dict[str, Any]:
        sobject, values = record
        if not (record_id := pop_field(values, "Id")):
            raise ApiError("MISSING_ARGUMENT", "Id not specified in an update call", [])
        return save_result(call.writer.update(sobject, str(record_id), values))

    return _save_each(call, _records(call), save, _all_or_none(call))


def upsert(call: Call, name: str, field_name: str) -> Reply:
    sobject, records = sobject_in_url(name), _records(call)
    field = key_field(sobject, field_name)
    if any(other is not sobject for other, _ in records):
        raise ApiError("INVALID_TYPE", f"Every record must be of type {sobject.name}")
    keyed = [(pop_field(values, field.name), values) for _, values in records]
    uses = Counter(field.key(str(key).strip()) for key, _ in keyed)

    def save(record: tuple[Any, dict[str, Any]]) -> dict[str, Any]:
        key, values = record
        if key and uses[field.key(str(key).strip())] > 1:
            raise ApiError("DUPLICATE_VALUE", f"Duplicate external id specified: {key}", [field.name])
        record_id, created = call.writer.upsert(sobject, field, key, values)
        return save_result(record_id) | {"created": created}

    reply = _save_each(call, keyed, save, _all_or_none(call))
    return Reply(reply.status, [result | {"created": result.get("created", False)} for result in reply.body])


def delete(call: Call) -> Reply:
    def remove(record_id: str) -> dict[str, Any]:
        sobject = object_of(checked_id(record_id, ""))
        if sobject is None:
            raise ApiError("MALFORMED_ID", f"malformed id {record_id}", [])
        return save_result(call.writer.delete(sobject, record_id))

    all_or_none = call.params.get("allOrNone", "").lower() == "true"
    return _save_each(call, _listed(call, "ids"), remove, all_or_none)


def retrieve_by_url(call: Call, name: str) -> Reply:
    return _retrieve(call, name, _listed(call, "ids"), _listed(call, "fields"))


def retrieve_by_body(call: Call, name: str) -> Reply:
    return _retrieve(call, name, json_member(call.body, "ids", list), json_member(call.body, "fields", list))


def _retrieve(call: Call, name: str, ids: list[Any], names: list[Any]) -> Reply:
    sobject = sobject_in_url(name)
    fields = named_fields(sobject, map(str, names))
    wanted = [checked_id(str(each), sobject.prefix) for each in at_most(MAX_READS, ids, "ids")]
    rows = [call.org.store.get(sobject, record_id) for record_id in wanted]
    return Reply(200, [row and record_json(call, retrieve(sobject, row, fields)) for row in rows])


def _listed(call: Call, name: str) -> list[str]:
    if not call.params.get(name):
        raise ApiError("MISSING_ARGUMENT", f"The {name} parameter is required")
    return call.params[name].split(",")


def _records(call: Call) -> list[TypedRecord]:
    return [typed_record(record) for record in json_member(call.body, "records", list)]


def _all_or_none(call: Call) -> bool:
    return bool(json_member(call.body, "allOrNone", bool, False))


def _failed(error: ApiError) -> dict[str, Any]:
    return {"success": False, "errors": save_errors(error)}


def _save_each(
    call: Call, items: list[Any], save: Callable[[Any], dict[str, Any]], all_or_none: bool
) -> Reply:
    if len(items) > MAX_WRITES:
        raise ApiError(
            "EXCEEDED_ID_LIMIT", f"record limit reached. cannot submit more than {MAX_WRITES} records"
        )
    results = []
    with call.org.store.transaction() as transaction:
        for item in items:
            try:
                results.append(save(item))
            except ApiError as error:
                if error.code in _FATAL and error.fields is None:
                    raise
                results.append(_failed(error))
        if all_or_none and not all(result["success"] for result in results):
            transaction.roll_back()
            results = [_failed(ROLLED_BACK) if result["success"] else result for result in results]
    return Reply(200, results)


ROUTES: list[Route] = [
    ("POST", "composite/sobjects", create),
    ("PATCH", "composite/sobjects", update),
    ("DELETE", "composite/sobjects", delete),
    ("GET", "composite/sobjects/*", retrieve_by_url),
    ("POST", "composite/sobjects/*", retrieve_by_body),
    ("PATCH", "composite/sobjects/*/*", upsert),
]
