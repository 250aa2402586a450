"""UI API records, quick actions and GraphQL."""

from typing import Any

from aiohttp import web

from cpod.sandbox import graphql_api
from cpod.sandbox.org.errors import not_found
from cpod.sandbox.org.ids import full_id
from cpod.sandbox.org.objects import object_of
from cpod.sandbox.org.records import named_fields
from cpod.sandbox.org.schema import SObject
from cpod.sandbox.org.state import Org
from cpod.sandbox.rest.calls import Call, Reply, Route, json_member, sobject_in_url
from cpod.sandbox.rest.json_apis import mount
from cpod.sandbox.rest.shapes import pop_field, save_result, values_of

# The quick actions. The key is an action's object (empty for a global action) and its name. The value is
# its type, the object that it writes, and the field there that links to the record it started from.
_ACTIONS = {
    ("", "NewContact"): ("Create", "Contact", None),
    ("Account", "NewBilling"): ("Create", "Billing__c", "Account__c"),
    ("Contact", "Edit"): ("Update", "Contact", None),
}


def _object_of(record_id: str) -> SObject:
    if sobject := object_of(record_id):
        return sobject
    raise not_found()


def _get(call: Call, record_id: str) -> Reply:
    sobject = _object_of(record_id)
    row = call.org.store.get(sobject, full_id(record_id))
    if row is None:
        raise not_found()
    names = [name.partition(".")[2] for name in call.params.get("fields", "").split(",") if name]
    fields = {
        field.name: {"displayValue": None, "value": sobject.read(row, field)}
        for field in named_fields(sobject, names) or sobject.fields
        if field.type != "address"
    }
    return Reply(200, {"apiName": sobject.name, "fields": fields, "id": row["Id"]})


def _create(call: Call) -> Reply:
    sobject = sobject_in_url(json_member(call.body, "apiName", str))
    return Reply(201, _get(call, call.writer.create(sobject, json_member(call.body, "fields", dict))).body)


def _update(call: Call, record_id: str) -> Reply:
    values = dict(json_member(call.body, "fields", dict))
    pop_field(values, "Id")
    return _get(call, call.writer.update(_object_of(record_id), record_id, values))


def _delete(call: Call, record_id: str) -> Reply:
    call.writer.delete(_object_of(record_id), record_id)
    return Reply(204)


def _batch(call: Call) -> Reply:
    results = []
    for operation in json_member(call.body, "operations", list):
        kind = json_member(operation, "type", str)
        for record in json_member(operation, "records", list):
            path = "" if kind == "CREATE" else json_member(json_member(record, "fields", dict), "Id", str)
            method = {"CREATE": "POST", "UPDATE": "PATCH"}.get(kind, kind)
            reply = call.run_subrequest(method, f"{call.base}/ui-api/records/{path}", record)
            results.append({"result": reply.body, "statusCode": reply.status})
    return Reply(200, {"hasErrors": any(each["statusCode"] >= 400 for each in results), "results": results})


def _action(*path: str) -> tuple[str, str, str | None]:
    if action := _ACTIONS.get((path[0] if len(path) == 2 else "", path[-1])):
        return action
    raise not_found()


def _describe_action(_: Call, *path: str) -> Reply:
    kind, target, parent = _action(*path)
    return Reply(
        200, {"name": path[-1], "type": kind, "targetSobjectType": target, "targetParentField": parent}
    )


def _default_values(call: Call, *path: str) -> Reply:
    """The path ends with the id of the record that the action starts from."""
    _, target, parent = _action(*path[:-1])
    return Reply(200, {"attributes": {"type": target}, **({parent: path[-1]} if parent else {})})


def _run_action(call: Call, *path: str) -> Reply:
    kind, target, parent = _action(*path)
    sobject, values = sobject_in_url(target), values_of(json_member(call.body, "record", dict))
    context: Any = call.body.get("contextId")
    if kind == "Update":
        pop_field(values, "Id")
        record_id = call.writer.update(sobject, str(context), values)
    else:
        record_id = call.writer.create(sobject, values | ({parent: context} if parent else {}))
    created = kind == "Create"
    return Reply(201 if created else 200, save_result(record_id) | {"created": created, "contextId": context})


_RECORDS: list[Route] = [
    ("POST", "ui-api/records", _create),
    ("POST", "ui-api/records/batch", _batch),
    ("GET", "ui-api/records/*", _get),
    ("PATCH", "ui-api/records/*", _update),
    ("DELETE", "ui-api/records/*", _delete),
    ("POST", "graphql", graphql_api.execute),
]
_QUICK_ACTIONS: list[Route] = [
    route
    for base in ("quickActions/*", "sobjects/*/quickActions/*")
    for route in (
        ("POST", base, _run_action),
        ("GET", base, _describe_action),
        ("GET", f"{base}/describe", _describe_action),
        ("GET", f"{base}/defaultValues/*", _default_values),
    )
]


def register(app: web.Application, org: Org) -> None:
    mount(app, org, "ui-api/.*|graphql", _RECORDS, entities=True)
    mount(app, org, r"(?:sobjects/\w+/)?quickActions/.+", _QUICK_ACTIONS, entities=False)
