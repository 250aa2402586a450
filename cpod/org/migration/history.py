"""Finds, in field history, writes that a Bulk job replaced."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from cpod.org.bulk import ValuesByRecord
from cpod.org.classify import ClassifiedValue
from cpod.org.records import ObjectFields
from cpod.org.session import Org, OrgError, checked_name

_IDS_PER_QUERY = 400  # Keeps the URL under 16 KB.


def overwritten(
    org: Org, layout: ObjectFields, values: Sequence[ClassifiedValue], saved: ValuesByRecord
) -> Iterator[ClassifiedValue]:
    """Those where the job's value took the place of another than the one that it had read."""
    history = layout.schema.children.get("histories")
    if history is None:
        return
    link = "ParentId" if history.endswith("__History") else f"{checked_name(layout.name)}Id"
    by_cell = {(value.record.id, value.field.lower()): value for value in values}
    stamps = {value.record.id: _moment(value.record.modstamp) for value in values}
    ids = list(stamps)
    for start in range(0, len(ids), _IDS_PER_QUERY):
        listed = "','".join(ids[start : start + _IDS_PER_QUERY])
        soql = (
            f"SELECT {link}, Field, OldValue, NewValue, CreatedDate FROM {checked_name(history)} "  # noqa: S608
            f"WHERE {link} IN ('{listed}') ORDER BY CreatedDate, Id"
        )
        replaced = {}
        try:
            for row in org.query(soql):
                cell = row[link], str(row["Field"]).lower()
                is_since = cell in by_cell and _moment(row["CreatedDate"]) >= stamps[cell[0]]
                if is_since and row["NewValue"] == saved[cell[0]][cell[1]]:
                    replaced[cell] = row["OldValue"], row["NewValue"]
        except OrgError as error:
            if error.status == 400:  # Tracking is off, or this user may not see history.
                return
            raise
        # A value that was only indexed did not change, so the entry is that of an earlier write.
        yield from (by_cell[cell] for cell, change in replaced.items() if by_cell[cell].stored not in change)


def _moment(stamp: str | None) -> datetime:
    return datetime.fromisoformat(stamp) if stamp else datetime.min.replace(tzinfo=UTC)
