"""Turns a SOAP envelope into a Plan."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

from cpod.errors import Refusal
from cpod.salesforce import xmlbody, xmlrecords
from cpod.salesforce.jsonbody import MAX_ITEMS, dig
from cpod.salesforce.plan import Operation, Plan, PlannedQuery, RecordWrite
from cpod.salesforce.rest import make_update_by_id, make_upsert_by_field
from cpod.salesforce.soap import grammar
from cpod.salesforce.xmlbody import Element, local_name

ENVELOPE = "http://schemas.xmlsoap.org/soap/envelope/"


@dataclass(slots=True, repr=False)
class SoapRequest:
    """A parsed SOAP call and its plan.

    The `find_saved_id` of each write takes the list that `replies.saved_ids` reads from the reply.
    """

    envelope: Element
    operation: str
    session_id: str | None
    plan: Plan = field(default_factory=Plan)
    records: list[tuple[Element, dict[str, Any]]] = field(default_factory=list)

    def dump(self) -> bytes:
        """The envelope with the edits that were made through the plan."""
        for element, values in self.records:
            xmlrecords.write_back(element, values)
        return xmlbody.dump(self.envelope)


def read_soap_request(body: bytes) -> SoapRequest:
    """Parses an envelope. Refuses a call, header or element that `grammar` does not list."""
    envelope = xmlbody.parse(body)
    header, operation = _header_and_operation(envelope)
    name = local_name(operation)
    if name not in grammar.OPERATIONS:
        message = "cpod cannot show that this SOAP call holds no protected value."
        raise Refusal("CPOD_ROUTE_REFUSED", message, status=403)
    grammar.check_element(operation, grammar.OPERATIONS[name])
    if header is not None:
        grammar.check_element(header, grammar.HEADERS)

    request = SoapRequest(envelope, name, _text_at(header, "SessionHeader", "sessionId") or None)
    plan = request.plan
    allows_truncation = _text_at(header, "AllowFieldTruncationHeader", "allowFieldTruncation")
    plan.truncate = allows_truncation.lower() in ("true", "1")
    plan.queries = [_query(element) for element in _children_named(operation, "queryString")]
    plan.searches = [_query(element) for element in _children_named(operation, "searchString")]
    _add_writes(request, operation)
    return request


def _header_and_operation(envelope: Element) -> tuple[Element | None, Element]:
    parts = xmlbody.children(envelope)
    tags = [element.tag.removeprefix(f"{{{ENVELOPE}}}") for element in (envelope, *parts)]
    if tags not in (["Envelope", "Body"], ["Envelope", "Header", "Body"]):
        raise xmlbody.malformed("The body must be a SOAP 1.1 envelope.")
    operations = xmlbody.children(parts[-1])
    if len(operations) != 1:
        raise xmlbody.malformed("The envelope must hold exactly one call.")
    return parts[0] if len(parts) == 2 else None, operations[0]


def _add_writes(request: SoapRequest, operation: Element) -> None:
    records = _children_named(operation, "sObjects")
    for merge in _children_named(operation, *grammar.MERGE_REQUESTS):
        if (master := _only_child(merge, "masterRecord")) is None:
            raise Refusal("MISSING_ARGUMENT", "A merge needs a masterRecord.")
        records.append(master)
    if len(records) > MAX_ITEMS:
        raise Refusal("CPOD_TOO_LARGE", f"The call has more than {MAX_ITEMS:,} records.")
    key_field = _text_at(operation, "externalIDFieldName")
    for index, element in enumerate(records):
        values = xmlrecords.read_soap(element)
        fields = dict(values)
        object_name = dig(fields.pop("attributes", None), "type")
        if object_name is None:
            raise Refusal("INVALID_TYPE", "Each record must name its object, in type or xsi:type.")
        write = RecordWrite(object_name, Operation.CREATE, fields, values, partial(_saved_id, index))
        if request.operation == "upsert":
            make_upsert_by_field(write, key_field)
        elif request.operation != "create":
            make_update_by_id(write)
        request.records.append((element, values))
        request.plan.writes.append(write)


def _saved_id(index: int, ids: list[str | None]) -> Any:
    return dig(ids, index)


def _query(element: Element) -> PlannedQuery:
    return PlannedQuery(element.text or "", partial(setattr, element, "text"))


def _children_named(parent: Element, *names: str) -> list[Element]:
    return [child for child in parent if local_name(child) in names]


def _only_child(parent: Element, name: str) -> Element | None:
    found = _children_named(parent, name)
    if len(found) > 1:
        # Salesforce might act on the other one.
        raise Refusal("CPOD_DUPLICATE_KEY", f"{name} appears twice.")
    return found[0] if found else None


def _text_at(element: Element | None, *path: str) -> str:
    for name in path:
        element = None if element is None else _only_child(element, name)
    return "" if element is None else (element.text or "").strip()
