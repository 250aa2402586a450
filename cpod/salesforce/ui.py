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
    """The refusal of a record id whose first three characters belong to no known object."""

    def __init__(self) -> None:
        super().__init__("NOT_FOUND", "The requested resource does not exist", status=404)


def plan_create(body: Any) -> Plan:
    return Plan(writes=[_create_write(body)], is_single_write=True)


def plan_update(body: Any, record_id: str, objects: Mapping[str, str]) -> Plan:
    """The plan for an update of one record.

    An update need not name its object, so `objects` maps the first three characters of an id to that name.
    """
    return Plan(writes=[_update_write(body, record_id, objects)], is_single_write=True)


def plan_batch(body: Any, objects: Mapping[str, str]) -> Plan:
    """The plan for a batch of creates, updates and deletions. `objects` is as for `plan_update`."""
    request = require_object(body, "The body", {"allOrNone", "operations"})
    plan, index = Plan(), 0
    for operation in require_list(request.get("operations"), "operations"):
        kind = require_string(
            require_object(operation, "An operation", {"type", "records"}).get("type"), "type"
        ).upper()
        for record in require_list(operation.get("records"), "records"):
            fields = require_object(require_object(record, "A record", _INPUT).get("fields"), "fields")
            if kind == "CREATE":
                plan.writes.append(_create_write(record))
                plan.writes[-1].find_saved_id = partial(_saved_in_batch, index, plan.writes[-1].object_name)
            elif kind == "UPDATE":
                plan.writes.append(_update_write(record, _own_id(fields), objects))
            elif kind != "DELETE" or len(fields) != 1 or not _own_id(fields):
                raise malformed_json("An operation is CREATE, UPDATE, or DELETE with no field but Id.")
            index += 1
    return plan


def plan_quick_action(body: Any, action: Any, selectors: Set[str]) -> Plan:
    """The plan for running a quick action, which creates or updates one record.

    `action` is the action's describe. `selectors` are the fields that any `when` tests on the object that it
    writes, and so decide which policy governs the record.
    """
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
    _note_action_defaults(write, context, dig(action, "targetParentField"), selectors)
    return Plan(writes=[write], is_single_write=True)


def plan_performed_action(body: Any, action: Any, selectors: Set[str]) -> Plan:
    """Like `plan_quick_action`, for a body in the form of UI API."""
    request = require_object(body, "The body", {*_INPUT, "contextId"})
    target = str(dig(action, "targetSobjectType"))
    if require_string(request.get("apiName") or target, "apiName").lower() != target.lower():
        raise Refusal("INVALID_TYPE", "apiName must name the object that the action writes.")
    as_in_rest = {"contextId": request.get("contextId"), "record": request.get("fields")}
    return plan_quick_action(as_in_rest, action, selectors)


def _note_action_defaults(
    write: RecordWrite, context: str | None, parent: str | None, selectors: Set[str]
) -> None:
    """Notes on a new record the selectors that the action fills in. It sets `parent` to the `context` id."""
    given = {name.lower(): value for name, value in write.fields.items()}
    if context and parent and parent.lower() in selectors:
        if parent.lower() not in given:
            write.fields = {**write.fields, parent: context}
        _one_id(context, given.setdefault(parent.lower(), context) or "none")
    # The action may have a predefined value for any field that the client leaves out.
    write.deferred_fields = dict.fromkeys(selectors - given.keys(), False)


def _create_write(record: Any) -> RecordWrite:
    object_name = require_string(require_object(record, "A record", _INPUT).get("apiName"), "apiName")
    return read_record_write(record.get("fields"), object_name, Operation.CREATE, read_saved_id)


def _update_write(record: Any, given_id: str | None, objects: Mapping[str, str]) -> RecordWrite:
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
    """The value of the record's own Id field, if it has one."""
    return next(
        (require_string(value, "Id") for name, value in fields.items() if name.lower() == "id" and value),
        None,
    )


def _one_id(*given: Any) -> str:
    """The one record id that all the given ids agree on, ignoring empty ones.

    With two ids, cpod could pick one record's key or policy while Salesforce writes to the other.
    """
    ids = {short_id(str(each)) for each in given if each}
    if len(ids) != 1 or (only := ids.pop()) is None:
        raise Refusal("MALFORMED_ID", "The request must name one record by its id.", fields=["Id"])
    return only


def _saved_in_batch(index: int, object_name: str, reply: Any) -> Any:
    result = dig(reply, "results", index, "result")
    return dig(result, "id") if str(dig(result, "apiName")).lower() == object_name.lower() else None
