"""SOAP calls that change records."""

from collections import Counter
from collections.abc import Callable
from typing import Any
from xml.etree.ElementTree import Element

from cpod.sandbox.org.copies import Copier, LeadConversion
from cpod.sandbox.org.errors import ApiError
from cpod.sandbox.org.objects import object_of
from cpod.sandbox.org.schema import SObject
from cpod.sandbox.org.values import checked_id
from cpod.sandbox.org.writes import Writer, key_field
from cpod.sandbox.rest.collections import MAX_WRITES, ROLLED_BACK, TypedRecord
from cpod.sandbox.rest.shapes import pop_field
from cpod.sandbox.soap.calls import SoapCall, named, texts

Saved = dict[str, Any]


def create(call: SoapCall) -> list[Saved]:
    def save(writer: Writer, record: TypedRecord) -> Saved:
        if pop_field(record[1], "Id"):
            raise ApiError("INVALID_FIELD_FOR_INSERT_UPDATE", "cannot specify Id in an insert call", ["Id"])
        return {"id": writer.create(*record)}

    return _save_each(call, _records(call), save)


def update(call: SoapCall) -> list[Saved]:
    return _save_each(call, _records(call), _update)


def upsert(call: SoapCall) -> list[Saved]:
    name = call.text("externalIDFieldName")
    keyed = [(pop_field(values, name), sobject, values) for sobject, values in _records(call)]
    uses = Counter(str(key).strip().lower() for key, _, _ in keyed)

    def save(writer: Writer, item: tuple[Any, SObject, dict[str, Any]]) -> Saved:
        key, sobject, values = item
        field = key_field(sobject, name)
        if key and field.type != "id" and uses[str(key).strip().lower()] > 1:
            raise ApiError("DUPLICATE_VALUE", f"Duplicate external id specified: {key}", [field.name])
        record_id, created = writer.upsert(sobject, field, key, values)
        return {"created": created, "id": record_id}

    return [{"created": False} | result for result in _save_each(call, keyed, save)]


def merge(call: SoapCall) -> list[Saved]:
    def save(writer: Writer, request: Element) -> Saved:
        masters = [call.read_record(master) for master in named(request, "masterRecord")]
        if len(masters) != 1:
            raise ApiError("MISSING_ARGUMENT", "A merge needs one masterRecord", [])
        merged = [checked_id(each, masters[0][0].prefix) for each in texts(request, "recordToMergeIds")]
        master_id = checked_id(str(pop_field(dict(masters[0][1]), "Id")), masters[0][0].prefix)
        Copier(call.org, call.user).merge(masters[0][0], master_id, merged)
        return _update(writer, masters[0]) | {"mergedRecordIds": merged}

    return _save_each(call, list(call.operation), save)


def convert_lead(call: SoapCall) -> list[Saved]:
    """The sandbox has no opportunities, so it creates none, whatever the call asks."""

    def save(_: Writer, request: Element) -> Saved:
        conversion = _conversion(request)
        contact_id, account_id = Copier(call.org, call.user).convert_lead(conversion)
        return {"accountId": account_id, "contactId": contact_id, "leadId": conversion.lead_id}

    no_ids = dict.fromkeys(("accountId", "contactId", "leadId", "opportunityId"))
    results = _save_each(call, named(call.operation, "leadConverts"), save)
    # The WSDL has a result's members in alphabetical order.
    return [{k: v for k, v in sorted((no_ids | result).items()) if k != "id"} for result in results]


def _conversion(request: Element) -> LeadConversion:
    def member(name: str) -> str:
        return "".join(texts(request, name)[:1]).strip()

    for name in ("leadId", "convertedStatus", *(["accountId"] if member("contactId") else [])):
        if not member(name):
            raise ApiError("REQUIRED_FIELD_MISSING", f"valid {name} is required", [])
    return LeadConversion(
        checked_id(member("leadId"), ""),
        member("contactId") or None,
        member("accountId") or None,
        member("convertedStatus"),
        member("overwriteLeadSource") in ("true", "1"),
    )


def _by_id(action: Callable[[Writer, SObject, str], str]) -> Callable[[SoapCall], list[Saved]]:
    def save(writer: Writer, record_id: str) -> Saved:
        sobject = object_of(checked_id(record_id, ""))
        if sobject is None:
            raise ApiError("MALFORMED_ID", f"malformed id {record_id}", [])
        return {"id": action(writer, sobject, record_id)}

    return lambda call: _save_each(call, texts(call.operation, "ids"), save)


def _update(writer: Writer, record: TypedRecord) -> Saved:
    sobject, values = record
    if not (record_id := pop_field(values, "Id")):
        raise ApiError("MISSING_ARGUMENT", "Id not specified in an update call", [])
    return {"id": writer.update(sobject, str(record_id), values)}


def _records(call: SoapCall) -> list[TypedRecord]:
    return [call.read_record(element) for element in named(call.operation, "sObjects")]


def _failed(error: ApiError) -> Saved:
    details = {"fields": error.fields or [], "message": error.message, "statusCode": error.code}
    return {"errors": details, "id": None, "success": False}


def _save_each(call: SoapCall, items: list[Any], save: Callable[[Writer, Any], Saved]) -> list[Saved]:
    if len(items) > MAX_WRITES:
        raise ApiError("EXCEEDED_ID_LIMIT", f"cannot submit more than {MAX_WRITES} records into this call")
    writer, results = Writer(call.org, call.user), []
    with call.org.store.transaction() as transaction:
        for item in items:
            try:
                with call.org.store.transaction():
                    results.append(save(writer, item) | {"success": True})
            except ApiError as error:
                if error.code == "INVALID_FIELD" and error.fields is None:
                    raise
                results.append(_failed(error))
        if call.is_on("AllOrNoneHeader.allOrNone") and not all(result["success"] for result in results):
            transaction.roll_back()
            return [_failed(ROLLED_BACK) if result["success"] else result for result in results]
    return results


OPERATIONS: dict[str, Callable[[SoapCall], Any]] = {
    "create": create,
    "update": update,
    "upsert": upsert,
    "merge": merge,
    "convertLead": convert_lead,
    "delete": _by_id(Writer.delete),
    "undelete": _by_id(Writer.undelete),
    "emptyRecycleBin": _by_id(Writer.purge),
}
