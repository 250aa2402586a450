"""Reads and rewrites batches in JSON and XML.

Only Bulk API 1.0 has these formats, and its batches are small enough to keep in memory whole. Their records
are counted before any is read, so that a batch with too many costs no encryption.
"""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

from cpod.salesforce import jsonbody, xmlbody
from cpod.salesforce.bulk.uploads import MAX_COLUMNS, UploadRecord, check_batch_length, malformed_upload
from cpod.salesforce.xmlbody import Element

_NAME = re.compile(r"[A-Za-z]\w*", re.ASCII)
_ATTRIBUTES = {
    "type": _NAME,
    "referenceId": re.compile(r"\w+", re.ASCII),
    "url": re.compile(r"/services/data/[\w.]+/sobjects/\w+/\w{15,18}", re.ASCII),
}
_OPENING = re.compile(r"\ufeff?[ \t\r\n]*\[[ \t\r\n]*")
_COMMA = re.compile(r"[ \t\r\n]*,[ \t\r\n]*")
_CLOSING = re.compile(r"[ \t\r\n]*\][ \t\r\n]*")
_RECORD_SCANNER = json.JSONDecoder(parse_int=str)


class JsonReader:
    """The `UploadReader` for a JSON array of records. It keeps the text of each record and between them."""

    def __init__(self, object_name: str) -> None:
        self._object_name = object_name
        self._body = bytearray()
        self._closing = ""

    def read(self, block: bytes, *, is_last: bool) -> Iterator[UploadRecord]:
        self._body += block
        if not is_last:
            return
        try:
            text = self._body.decode()
        except UnicodeDecodeError:
            raise malformed_upload("The batch is not UTF-8.") from None
        position = number = 0
        spans: list[tuple[str, int, int]] = []  # What precedes each record, and where it starts and ends.
        gap = _OPENING.match(text)
        if gap and _CLOSING.fullmatch(text, gap.end()):
            self._closing = text
            return
        while gap:
            number += 1
            check_batch_length(number)
            try:
                _, position = _RECORD_SCANNER.raw_decode(text, gap.end())
            except (ValueError, RecursionError):
                raise malformed_upload(f"Record {number} is not valid JSON.") from None
            spans.append((gap[0], gap.end(), position))
            gap = _COMMA.match(text, position)
        if not (number and _CLOSING.fullmatch(text, position)):
            raise malformed_upload("The batch is not one JSON array of records.")
        self._closing = text[position:]
        for number, (before, start, end) in enumerate(spans, 1):
            yield self._record(number, before.encode(), text[start:end].encode())

    def write(self, records: Sequence[UploadRecord]) -> bytes:
        pieces: list[bytes] = []
        for record in records:
            gap, written, attributes = record.source
            pieces += (gap, jsonbody.dump(attributes | record.fields) if record.is_edited else written)
        return b"".join(pieces)

    def end(self) -> bytes:
        return self._closing.encode()

    def _record(self, number: int, gap: bytes, written: bytes) -> UploadRecord:
        fields = jsonbody.require_object(jsonbody.parse(written), f"Record {number}")
        _check_record(number, fields, self._object_name)
        attributes = {"attributes": fields.pop("attributes")} if "attributes" in fields else {}
        return UploadRecord(number, fields, (gap, written, attributes))


class XmlReader:
    """The `UploadReader` for an XML batch. Edits go into the tree, and `end` returns the whole document.

    `on_parsed` gets the batch as Salesforce will read it, with no CDATA, comment or UTF-16 to hide a token.
    """

    def __init__(self, object_name: str, on_parsed: Callable[[bytes], None]) -> None:
        self._object_name = object_name
        self._on_parsed = on_parsed
        self._body = bytearray()
        self._root: Element | None = None
        self._is_edited = False

    def read(self, block: bytes, *, is_last: bool) -> Iterator[UploadRecord]:
        self._body += block
        if not is_last:
            return
        parser = xmlbody.PullParser(keep=True)
        for count, _ in enumerate(parser.feed(bytes(self._body)), 1):
            check_batch_length(count)
        parser.close()
        self._root = cast(Element, parser.root)
        check_batch_length(len(self._root))
        self._on_parsed(xmlbody.dump(self._root))
        for number, element in enumerate(xmlbody.children(self._root), 1):
            fields = _xml_fields(number, element)
            _check_record(number, fields, self._object_name)
            fields.pop("attributes", None)
            yield UploadRecord(number, fields, element)

    def write(self, records: Sequence[UploadRecord]) -> bytes:
        for record in records:
            if record.is_edited:
                self._is_edited = True
                _apply_edits(record.source, record.as_read, record.fields)
        return b""

    def end(self) -> bytes:
        body = bytes(self._body)
        is_as_sent = not self._is_edited and xmlbody.may_forward_as_sent(body)
        return body if is_as_sent or self._root is None else xmlbody.dump(self._root)


def _xml_fields(number: int, record: Element) -> dict[str, Any]:
    if xmlbody.local_name(record) != "sObject":
        raise malformed_upload(f"Record {number} has another element where sObject belongs.")
    elements = xmlbody.children(record)
    # `type` names the object and `Type` is a field.
    names = [name if name == "type" else name.upper() for name in map(xmlbody.local_name, elements)]
    if len(set(names)) < len(names):
        raise malformed_upload(f"Record {number} names one field twice. Letter case is ignored.")
    fields: dict[str, Any] = {}
    for element in elements:
        name = xmlbody.local_name(element)
        if name == "attributes" or len(element) > 1:
            raise malformed_upload(f"Record {number} has an element that is neither a field nor a link.")
        if name == "type":
            fields["attributes"] = {"type": xmlbody.text_of(element)}
        elif len(element):
            fields[name] = _xml_fields(number, xmlbody.children(element)[0])
        elif (text := xmlbody.text_of(element)) != "":  # An empty element leaves its field as it is.
            fields[name] = text
    return fields


def _apply_edits(record: Element, before: dict[str, Any], after: dict[str, Any]) -> None:
    """Makes the element of a record say `after` where it said `before`."""
    for element in list(record):
        name = xmlbody.local_name(element)
        if name not in before:
            continue
        if name not in after:
            record.remove(element)
        elif isinstance(after[name], dict):
            _apply_edits(element[0], before[name], after[name])
        elif after[name] != before[name]:
            element.text = after[name]


def _check_record(number: int, fields: dict[str, Any], object_name: str) -> None:
    """Refuses a record of another object, or one with a value anywhere but in a field."""
    if len(fields) - ("attributes" in fields) > MAX_COLUMNS:
        raise malformed_upload(f"Record {number} has more than {MAX_COLUMNS:,} fields.")
    for record in (fields, *(value for value in fields.values() if isinstance(value, dict))):
        if not all(map(_NAME.fullmatch, record)):
            raise malformed_upload(f"Record {number} has a member that is not a field name.")
        attributes = jsonbody.require_object(record.get("attributes") or {}, "attributes", _ATTRIBUTES.keys())
        if not all(_ATTRIBUTES[name].fullmatch(str(value)) for name, value in attributes.items()):
            raise malformed_upload(f"The attributes of record {number} could hold a value. Leave them out.")
    if str(jsonbody.dig(fields, "attributes", "type") or object_name).lower() != object_name.lower():
        raise malformed_upload(f"Record {number} is of another type than the job's object.")
