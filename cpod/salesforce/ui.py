"""Turns UI API writes and quick actions into a Plan."""

from collections.abc import Mapping, Set
from functools import partial
from typing import Any

from cpod.errors import Refusal
from cpod.ids import short_id
from cpod.salesforce.jsonbody import dig, malformed_json, require_list, require_object, require_string
from cpod.salesforce.plan import Operation, Plan, RecordWrite
from cpod.salesforce.rest import read_record_write, read_saved_id

_INPUT = {"apiName", "fields", "allowSaveOnDuplicate"}


class UnknownPrefix(Refusal):
    def __init__(self) -> None:
        super().__init__("NOT_FOUND", "The requested resource does not exist", status=404)


def plan_create(body: Any) -> Plan:
    return Plan(writes=[_create(body)], is_single_write=True)


def plan_update(body: Any, record_id: str, objects: Mapping[str, str]) -> Plan:
    """`objects` is by key prefix, since an update need not name its object."""
    return Plan(writes=[_update(body, record_id, objects)], is_single_write=True)


def plan_batch(body: Any, objects: Mapping[str, str]) -> Plan:
    request = require_object(body, "The body", {"allOrNone", "operations"})
    plan, place = Plan(), 0
    for operation in require_list(request.get("operations"), "operations"):
        kind = require_string(
            require_object(operation, "An operation", {"type", "records"}).get("type"), "type"
        ).upper()
        for record in require_list(operation.get("records"), "records"):
            fields = require_object(require_object(record, "A record", _INPUT).get("fields"), "fields")
            if kind == "CREATE":
                plan.writes.append(_create(record))
                plan.writes[-1].find_saved_id = partial(_saved_in_batch, place, plan.writes[-1].object_name)
            elif kind == "UPDATE":
                plan.writes.append(_update(record, _own_id(fields), objects))
            elif kind != "DELETE" or len(fields) != 1 or not _own_id(fields):
                raise malformed_json("An operation is CREATE, UPDATE, or DELETE with no field but Id.")
            place += 1
    return plan


def plan_quick_action(body: Any, action: Any, selectors: Set[str]) -> Plan:
    """`action` is its describe. `selectors` are the fields that choose its target's policy."""
    request = require_object(body, "The body", {"contextId", "record"})
    context = request.get("contextId")
    if context is not None and not short_id(require_string(context, "contextId")):
        raise Refusal("MALFORMED_ID", "contextId is not a record id.")
    if not request.get("record"):
        return Plan()
    target = dig(action, "targetSobjectType")
    if not isinstance(target, str):
        raise Refusal("CPOD_ROUTE_REFUSED", "This action does not say which object it writes.", status=403)
    write = read_record_write(request["record"], target, Operation.CREATE, read_saved_id)
    own_id = _own_id(write.fields)
    if dig(action, "type") == "Update":
        write.operation, write.record_id = Operation.UPDATE, _one_id(context, own_id)
        return Plan(writes=[write], is_single_write=True)
    if own_id:
        raise Refusal("INVALID_FIELD", "This action creates a record, so the record cannot have an Id.")
    given = {name.lower(): value for name, value in write.fields.items()}
    parent = dig(action, "targetParentField")
    if context and parent and parent.lower() in selectors:
        if parent.lower() not in given:
            write.fields = {**write.fields, parent: context}
        _one_id(context, given.setdefault(parent.lower(), context) or "none")
    # The action may have a predefined value for any field that the client leaves out.
    write.deferred_fields = dict.fromkeys(selectors - given.keys(), False)
    return Plan(writes=[write], is_single_write=True)


def _create(record: Any) -> RecordWrite:
    object_name = require_string(require_object(record, "A record", _INPUT).get("apiName"), "apiName")
    return read_record_write(record.get("fields"), object_name, Operation.CREATE, read_saved_id)


def _update(record: Any, given_id: str | None, objects: Mapping[str, str]) -> RecordWrite:
    fields = require_object(require_object(record, "A record", _INPUT).get("fields"), "fields")
    record_id = _one_id(given_id, _own_id(fields))
    if record_id[:3] not in objects:
        raise UnknownPrefix
    object_name = objects[record_id[:3]]
    if require_string(record.get("apiName") or object_name, "apiName").lower() != object_name.lower():
        raise Refusal("INVALID_TYPE", "apiName must name the object that the record's id belongs to.")
    write = read_record_write(fields, object_name, Operation.UPDATE, read_saved_id)
    write.record_id = record_id
    return write


def _own_id(fields: Mapping[str, Any]) -> str | None:
    return next(
        (require_string(value, "Id") for name, value in fields.items() if name.lower() == "id" and value),
        None,
    )


def _one_id(*given: Any) -> str:
    """With two ids, cpod could pick one record's key or policy and Salesforce write to the other."""
    ids = {short_id(str(each)) for each in given if each}
    if len(ids) != 1 or (only := ids.pop()) is None:
        raise Refusal("MALFORMED_ID", "The request must name one record by its id.", fields=["Id"])
    return only


def _saved_in_batch(place: int, object_name: str, reply: Any) -> Any:
    result = dig(reply, "results", place, "result")
    return dig(result, "id") if str(dig(result, "apiName")).lower() == object_name.lower() else None
