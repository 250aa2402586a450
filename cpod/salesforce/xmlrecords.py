"""Reads records in XML into the dicts that JSON would give, and writes edits of those dicts back."""

import re
from typing import Any

from lxml import etree

from cpod.errors import Refusal
from cpod.salesforce import xmlbody
from cpod.salesforce.xmlbody import Element, local_name

_NAME = re.compile(r"[A-Za-z]\w*", re.ASCII)
_REST_ATTRIBUTES = ("type", "url")
_TYPE, _TO_NULL = "type", "fieldsToNull"  # Case matters: Type is a field.


def read_rest(record: Element) -> dict[str, Any]:
    """A record of the REST API as a dict.

    It removes the `url` attribute from the element, because a URL may contain an external id and Salesforce
    ignores it. The `type` attribute stays.
    """
    attributes = {name: record.attrib.pop(name, "") for name in _REST_ATTRIBUTES}
    values: dict[str, Any] = {"attributes": {"type": attributes["type"]}} if attributes["type"] else {}
    for child in _fields(xmlbody.children(record)):
        values[local_name(child)] = read_rest(child) if len(child) else xmlbody.text_of(child)
    if attributes["type"]:
        record.set("type", attributes["type"])
    return values


def read_soap(record: Element) -> dict[str, Any]:
    """A record of the SOAP API as a dict, with None for each field that it clears.

    A nil field is left out, because SOAP clears only the fields that `fieldsToNull` names.
    """
    members = xmlbody.children(record)
    values: dict[str, Any] = {}
    if declared := declared_type(record):
        values["attributes"] = {"type": declared}
    for child in _fields([member for member in members if local_name(member) not in (_TYPE, _TO_NULL)]):
        value = read_soap(child) if len(child) else xmlbody.text_of(child)
        if value is not None:
            values[local_name(child)] = value
    spellings = {name.lower(): name for name in values}
    for name in _names_in(members, _TO_NULL):
        name = spellings.setdefault(name.lower(), name)
        if values.get(name):
            raise Refusal("CPOD_DUPLICATE_KEY", "A field has a value and is also in fieldsToNull.")
        values.setdefault(name, None)
    return values


def write_back(record: Element, values: dict[str, Any]) -> None:
    """Updates the element of a record to match `values`, which were read from it and then edited."""
    missing = {name for name, value in values.items() if value is not None} - {"attributes"}
    for child in list(record):
        name = local_name(child)
        missing.discard(name)
        if values.get(name) is not None:
            _set(child, values[name])
        elif name not in (_TYPE, _TO_NULL) and not xmlbody.is_nil(child):
            record.remove(child)
    for name in sorted(missing):
        sibling = record[-1] if len(record) else record
        _set(etree.SubElement(record, sibling.tag.removesuffix(local_name(sibling)) + name), values[name])


def _set(element: Element, value: Any) -> None:
    if isinstance(value, dict):
        write_back(element, value)
    elif value != (element.text or ""):
        element.attrib.clear()  # A token is neither nil nor of the type that the value had.
        element.text = value


def _fields(members: list[Element]) -> list[Element]:
    """Returns the elements, after refusing any that is not a field name or that repeats one."""
    seen: dict[str, Element] = {}
    for member in members:
        name = local_name(member)
        if name == "attributes" or not _NAME.fullmatch(name):
            raise Refusal("INVALID_FIELD", "A record has an element that is not a field name.")
        first = seen.setdefault(name.lower(), member)
        if first is not member and not _repeats_id(first, member):
            raise Refusal("CPOD_DUPLICATE_KEY", "A record names one field twice. Letter case is ignored.")
    return members


def _repeats_id(first: Element, second: Element) -> bool:
    """Whether two elements are the same Id. Partner replies give it twice, and clients send that back."""
    ids = {xmlbody.text_of(first), xmlbody.text_of(second)} - {None}
    return local_name(first) == local_name(second) == "Id" and len(ids) < 2 and not xmlbody.is_nil(second)


def _names_in(members: list[Element], tag: str) -> list[str]:
    texts = [(xmlbody.text_of(member) or "").strip() for member in members if local_name(member) == tag]
    if not all(_NAME.fullmatch(text) and text.lower() != "attributes" for text in texts if text):
        raise xmlbody.malformed(f"{tag} must hold a name.")
    return [text for text in texts if text]


def declared_type(record: Element) -> str | None:
    """The object that a record names: in an element for the partner API, in xsi:type for enterprise."""
    attribute = (record.get(xmlbody.TYPE) or "").strip().rpartition(":")[2]
    names = [name for name in (attribute, *_names_in(list(record), _TYPE)) if name not in ("", "sObject")]
    if len({name.lower() for name in names}) > 1:
        raise Refusal("INVALID_TYPE", "A record names more than one object as its type.")
    return names[0] if names else None
