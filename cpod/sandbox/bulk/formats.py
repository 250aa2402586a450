"""Read and write the Bulk APIs' records in CSV and XML."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from cpod.sandbox.bulk.work import flatten, invalid_batch
from cpod.sandbox.org.records import Record
from cpod.sandbox.org.values import DATETIME

NAMESPACE = "http://www.force.com/2009/06/asyncapi/dataload"
MAX_FIELD_CHARACTERS = 131_072
MAX_RECORD_CHARACTERS = 400_000
_XSI = "http://www.w3.org/2001/XMLSchema-instance"


def read_csv(body: bytes, delimiter: str = ",") -> tuple[list[str], list[list[str]]]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_RECORD_CHARACTERS))
    text = io.StringIO(body.decode("utf-8-sig", "replace"), newline="")
    try:
        header, *rows = filter(None, csv.reader(text, delimiter=delimiter, strict=True))
    except (csv.Error, ValueError):
        raise invalid_batch("Failed to parse CSV") from None
    for row in rows:
        if len(row) != len(header):
            raise invalid_batch("Failed to parse CSV. A row and the header differ in length")
        if max(map(len, row)) > MAX_FIELD_CHARACTERS or sum(map(len, row)) > MAX_RECORD_CHARACTERS:
            raise invalid_batch("Failed to parse CSV. Exceeded max size limit")
    return header, rows


def csv_record(header: Sequence[str], row: Sequence[str]) -> dict[str, Any]:
    """A row as a record. An empty cell is left out, #N/A is null, and `Parent.Field` links to a parent."""
    record: dict[str, Any] = {}
    for heading, cell in zip(header, row, strict=True):
        name, dot, field = heading.rpartition(":")[2].partition(".")
        if cell:
            record[name] = None if cell == "#N/A" else {field: cell} if dot else cell
    return record


def write_csv(rows: Iterable[Iterable[Any]], delimiter: str = ",", ending: str = "\n") -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=ending, quoting=csv.QUOTE_ALL)
    writer.writerows(map(as_text, row) for row in rows)
    return text.getvalue().encode()


def query_rows(columns: Sequence[str], records: Iterable[Record]) -> list[list[Any]]:
    """The values of each record, in the order of `columns`."""
    flat = ({path.lower(): value for path, value in flatten(record)} for record in records)
    return [[with_z_suffix(values.get(column.lower())) for column in columns] for values in flat]


def with_z_suffix(value: Any) -> Any:
    """A timestamp with Z in place of +0000, as Bulk results have it. Other values are unchanged."""
    return value.removesuffix("+0000") + "Z" if _is_timestamp(value) else value


def as_milliseconds(value: Any) -> Any:
    """A timestamp as milliseconds since 1970, as Bulk API 1.0's JSON has it. Other values are unchanged."""
    return int(datetime.fromisoformat(value).timestamp()) * 1000 if _is_timestamp(value) else value


def _is_timestamp(value: Any) -> bool:
    return isinstance(value, str) and value.endswith(".000+0000") and bool(re.fullmatch(DATETIME, value))


def as_text(value: Any) -> str:
    """A value as Salesforce writes it in a result, which for a large number is like 8.0E7."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and abs(value) >= 1e7:
        mantissa, exponent = f"{Decimal(repr(value)).normalize():E}".split("E+")
        return f"{mantissa}{'' if '.' in mantissa else '.0'}E{exponent}"
    return "" if value is None else str(value)


def read_xml(body: bytes) -> ElementTree.Element:
    if b"<!DOCTYPE" in body or b"\0" in body:
        raise invalid_batch("XML must be UTF-8, with no DOCTYPE")
    try:
        return ElementTree.fromstring(body)  # noqa: S314
    except ElementTree.ParseError as error:
        raise invalid_batch(f"Failed to parse XML: {error}") from None


def xml_record(element: ElementTree.Element, *, is_link: bool = False) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for child in element:
        name = child.tag.rpartition("}")[2]
        if child.get(f"{{{_XSI}}}nil") in ("true", "1"):
            record[name] = None
        elif len(child) and not is_link:
            record[name] = xml_record(child[0], is_link=True)
        elif child.text and name != "type":
            record[name] = child.text
    return record


def write_xml(root: str, members: Mapping[str, Any], *, typed: bool = False) -> bytes:
    """An XML document of these members, in which a list repeats its element.

    `typed` declares the xsi prefix, which nulls and records need.
    """
    namespaces = f'xmlns="{NAMESPACE}"' + (f' xmlns:xsi="{_XSI}"' if typed else "")
    return f'<?xml version="1.0" encoding="UTF-8"?><{root} {namespaces}>{_inner(members)}</{root}>'.encode()


def _inner(members: Mapping[str, Any]) -> str:
    return "".join(_element(name, value) for name, value in members.items())


def _element(name: str, value: Any) -> str:
    if value is None:
        return f'<{name} xsi:nil="true"/>'
    if isinstance(value, list):
        return "".join(_element(name, item) for item in value)
    if isinstance(value, Record):
        return f'<{name} xsi:type="sObject"><type>{value.type}</type>{_inner(value.fields)}</{name}>'
    text = (
        _inner(value) if isinstance(value, dict) else escape(as_text(with_z_suffix(value)), {"\r": "&#13;"})
    )
    return f"<{name}>{text}</{name}>"
