"""Reads the earlier values that field history keeps of an object's protected fields."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

from cpod.ids import short_id
from cpod.org.records import ObjectFields, datetime_literal
from cpod.org.session import Org, OrgError, checked_name
from cpod.salesforce.lookups import string_literal

_IDS_PER_QUERY = 300  # Keeps the URL under 16 KB.
# How Salesforce says that an object's history is off, or is closed to this user.
_NO_HISTORY = ("INVALID_TYPE", "INVALID_TYPE_FOR_OPERATION")


class PastValue(NamedTuple):
    """A text that a field has had, as Salesforce stored it."""

    record_id: str  # In 15 characters.
    field: str  # In lower case.
    text: str

    def __repr__(self) -> str:
        return f"PastValue({self.record_id}, {self.field})"


def read_history_since(org: Org, sobject: ObjectFields, since: datetime | None) -> Iterator[PastValue]:
    """Yields both values of each change from that time on, or of all changes."""
    return _read(org, sobject, f" WHERE CreatedDate >= {datetime_literal(since)}" if since else "")


def read_history_of(org: Org, sobject: ObjectFields, record_ids: Sequence[str]) -> Iterator[PastValue]:
    for start in range(0, len(record_ids), _IDS_PER_QUERY):
        listed = ",".join(map(string_literal, record_ids[start : start + _IDS_PER_QUERY]))
        yield from _read(org, sobject, f" WHERE {_link_field(sobject)} IN ({listed})")


def _link_field(sobject: ObjectFields) -> str:
    is_custom = sobject.schema.children.get("histories", "").endswith("__History")
    return "ParentId" if is_custom else f"{checked_name(sobject.name)}Id"


def _read(org: Org, sobject: ObjectFields, where: str) -> Iterator[PastValue]:
    history, link = sobject.schema.children.get("histories"), _link_field(sobject)
    names = {each.name.lower() for each in (*sobject.fields, *sobject.released)}
    if history is None or not names:
        return
    # `Field` is a picklist of the tracked fields, so the rows are sifted here and not by the query.
    soql = f"SELECT {link}, Field, OldValue, NewValue FROM {checked_name(history)}{where}"  # noqa: S608
    try:
        for row in org.query(soql, deleted=True):
            if (name := str(row["Field"]).lower()) in names and (record_id := short_id(str(row[link]))):
                texts = (row["OldValue"], row["NewValue"])
                yield from (
                    PastValue(record_id, name, str(text)) for text in texts if text not in (None, "", False)
                )
    except OrgError as error:
        if error.code not in _NO_HISTORY:
            raise
