"""Single records, by id or by external id."""

import base64
from collections.abc import Callable
from datetime import UTC, datetime
from email.utils import format_datetime, parsedate_to_datetime
from functools import partial
from typing import Any

from cpod.sandbox.org.errors import ApiError, SeveralMatches, not_found
from cpod.sandbox.org.ids import full_id
from cpod.sandbox.org.objects import find_children, parent_of
from cpod.sandbox.org.records import named_fields, retrieve
from cpod.sandbox.org.schema import Field, Row, SObject
from cpod.sandbox.org.writes import find_by_key, key_field
from cpod.sandbox.rest.calls import Call, Reply, Route, sobject_in_url
from cpod.sandbox.rest.shapes import pop_field, record_json, save_result, values_of

FIRST_VERSION_WITH_UPSERT_RESULT = 46


def create(call: Call, name: str) -> Reply:
    sobject, values = sobject_in_url(name), values_of(call.body)
    if pop_field(values, "Id"):
        raise ApiError("INVALID_FIELD", "The Id field should not be specified in the sobject data.")
    record_id = call.writer.create(sobject, values)
    return Reply(201, save_result(record_id), {"Location": call.url_of(sobject.name, record_id)})


def create_by_id(call: Call, name: str) -> Reply:
    reply = create(call, name)
    return Reply(reply.status, reply.body | {"created": True}, reply.headers)


def get(call: Call, name: str, record_id: str) -> Reply:
    sobject = sobject_in_url(name)
    names = call.params.get("fields")
    fields = named_fields(sobject, names.split(",")) if names else sobject.fields
    row = call.org.store.get(sobject, full_id(record_id))
    if row is None:
        raise not_found()
    return Reply(200, record_json(call, retrieve(sobject, row, fields)))


def update(call: Call, name: str, record_id: str) -> Reply:
    call.writer.update(sobject_in_url(name), record_id, _values_without(call, "Id"))
    return Reply(204)


def get_conditionally(call: Call, name: str, record_id: str) -> Reply:
    reply, modified = get(call, name, record_id), _last_modified(call, name, record_id)
    if modified is None:
        return reply
    _require_unmodified(call, modified)
    since = _http_date(call.condition("If-Modified-Since"))
    if since and modified <= since:
        return Reply(304)
    headers = {} if call.nested else {"Last-Modified": format_datetime(modified, usegmt=True)}
    return Reply(reply.status, reply.body, headers)


def update_conditionally(call: Call, name: str, record_id: str) -> Reply:
    if (given := call.condition("If-Unmodified-Since")) is not None:
        if _http_date(given) is None:
            raise ApiError("INVALID_HEADER_TYPE", "If-Unmodified-Since must be an HTTP date")
        if modified := _last_modified(call, name, record_id):
            _require_unmodified(call, modified)
    return update(call, name, record_id)


def _last_modified(call: Call, name: str, record_id: str) -> datetime | None:
    row = call.org.store.get(sobject_in_url(name), full_id(record_id)) or {}
    return datetime.fromisoformat(row["LastModifiedDate"]) if "LastModifiedDate" in row else None


def _require_unmodified(call: Call, modified: datetime) -> None:
    since = _http_date(call.condition("If-Unmodified-Since"))
    if since and modified > since:
        raise ApiError("PRECONDITION_FAILED", "The record has been modified since the given date", status=412)


def _http_date(text: str | None) -> datetime | None:
    if text is None:
        return None
    try:
        moment = parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def delete(call: Call, name: str, record_id: str) -> Reply:
    call.writer.delete(sobject_in_url(name), record_id)
    return Reply(204)


def _values_without(call: Call, *keys: str) -> dict[str, Any]:
    values = values_of(call.body)
    for key in keys:
        if pop_field(values, key) is not None:
            raise ApiError("INVALID_FIELD", f"The {key} field should not be specified in the sobject data.")
    return values


def _matched_id(call: Call, sobject: SObject, field: Field, key: str) -> str:
    if row := find_by_key(call.org, sobject, field, key):
        return str(row["Id"])
    raise not_found()


def _get_by_key(call: Call, sobject: SObject, field: Field, key: str) -> Reply:
    return get(call, sobject.name, _matched_id(call, sobject, field, key))


def _delete_by_key(call: Call, sobject: SObject, field: Field, key: str) -> Reply:
    return delete(call, sobject.name, _matched_id(call, sobject, field, key))


def _upsert(call: Call, sobject: SObject, field: Field, key: str) -> Reply:
    values = _values_without(call, "Id", field.name)
    if call.params.get("updateOnly", "").lower() == "true":
        _matched_id(call, sobject, field, key)
    record_id, created = call.writer.upsert(sobject, field, key, values)
    if not created and call.version < FIRST_VERSION_WITH_UPSERT_RESULT:
        return Reply(204)
    location = {"Location": call.url_of(sobject.name, record_id)}
    return Reply(201 if created else 200, save_result(record_id) | {"created": created}, location)


def _get_related(call: Call, sobject: SObject, row: Row, name: str) -> Reply:
    """A blob, a list of children or a parent."""
    if (blob := sobject.field(name)) and blob.type == "base64":
        if call.nested:
            raise ApiError("INVALID_OPERATION", "A blob cannot be read in a subrequest")
        return Reply(200, base64.b64decode(row[blob.name]))
    if not (children := find_children(sobject, name)):
        return _on_parent(get, call, sobject, row, name)
    child, lookup = children
    records = [
        get(call, child.name, each["Id"]).body for each in call.org.store.find(child, lookup, [row["Id"]])
    ]
    return Reply(200, {"totalSize": len(records), "done": True, "records": records})


def _on_parent(
    handler: Callable[[Call, str, str], Reply], call: Call, sobject: SObject, row: Row, name: str
) -> Reply:
    lookup = sobject.lookup(name)
    if lookup is None or lookup.name not in row:
        raise not_found()
    return handler(call, parent_of(lookup).name, row[lookup.name])


def _keyed(
    handler: Callable[[Call, SObject, Field, str], Reply], related: Callable[[Call, SObject, Row, str], Reply]
) -> Callable[..., Reply]:
    """A handler for paths with two steps after the object.

    Those are a field and its value, which go to `handler`, or a record's id and a relationship, which go to
    `related`.
    """

    def handle(call: Call, name: str, field_name: str, key: str) -> Reply:
        sobject = sobject_in_url(name)
        if row := call.org.store.get(sobject, full_id(field_name)):
            return related(call, sobject, row, key)
        try:
            return handler(call, sobject, key_field(sobject, field_name), key)
        except SeveralMatches as several:
            return Reply(300, [call.url_of(sobject.name, record_id) for record_id in several.ids])

    return handle


ROUTES: list[Route] = [
    ("POST", "sobjects/*", create),
    ("POST", "sobjects/*/Id", create_by_id),
    ("GET", "sobjects/*/*", get_conditionally),
    ("PATCH", "sobjects/*/*", update_conditionally),
    ("DELETE", "sobjects/*/*", delete),
    ("GET", "sobjects/*/*/*", _keyed(_get_by_key, _get_related)),
    ("PATCH", "sobjects/*/*/*", _keyed(_upsert, partial(_on_parent, update))),
    ("DELETE", "sobjects/*/*/*", _keyed(_delete_by_key, partial(_on_parent, delete))),
]
