"""What field history means for a migration: it keeps the clear values, and it shows overwritten ones.

A writer that bypasses the proxies ignores record locks, and may write between the job's last read and its own
write. Only field history shows that.
"""

from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from cpod.errors import CpodError
from cpod.org.bulk import ValuesByRecord
from cpod.org.classify import ClassifiedValue
from cpod.org.metadata import OrgMetadata
from cpod.org.records import ObjectFields
from cpod.org.session import Org, OrgError, checked_name

_IDS_PER_QUERY = 400  # Keeps the URL under 16 KB.
_LONGEST_TRACKED = 255  # Of a longer field, history keeps only that it changed.


def warnings_by_field(org: Org, sobject: ObjectFields) -> dict[str, str]:
    """Returns a warning for each field whose clear values a write would copy into field history."""
    if "histories" not in sobject.schema.children:
        return {}
    try:
        definitions = OrgMetadata(org).definitions(sobject.name)
    except CpodError:  # The user may not see Setup.
        definitions = {}
    warnings = {}
    for each in sobject.fields:
        definition, name = definitions.get(each.name.lower()), f"{sobject.name}.{each.name}"
        if each.length <= _LONGEST_TRACKED and (definition is None or definition.is_tracked):
            opening = f"Field history tracks {name}, so" if definition else f"If field history tracks {name},"
            warnings[each.name] = (
                f"{opening} migrating copies each clear value there as OldValue, where no erasure or "
                "revocation reaches it. Turn tracking off first, or have that history deleted afterwards."
            )
    return warnings


class FieldChange(NamedTuple):
    """One row of field history."""

    record_id: str  # In 18 characters.
    field: str  # In lower case.
    old: str | None
    new: str | None


def find_overwritten(
    org: Org, sobject: ObjectFields, values: Sequence[ClassifiedValue], saved: ValuesByRecord
) -> list[ClassifiedValue]:
    """Returns the values for which the job replaced something other than what it had read.

    `saved` is what the job wrote.
    """
    by_field = {(value.record.id, value.field.lower()): value for value in values}
    modstamps = {value.record.id: value.record.modstamp for value in values}
    replaced = {
        key: (change.old, change.new)
        for change in read_changes(org, sobject, modstamps)
        if (key := (change.record_id, change.field)) in by_field and change.new == saved[key[0]][key[1]]
    }
    # If the value that was read is the entry's old one, nothing came between. If it is the new one, the
    # job only indexed it, and the entry is that of an earlier write.
    return [by_field[key] for key, change in replaced.items() if by_field[key].stored not in change]


def read_changes(
    org: Org, sobject: ObjectFields, modstamps: Mapping[str, str | None]
) -> Iterator[FieldChange]:
    """Yields each record's history from its given SystemModstamp on, oldest first.

    Yields nothing if the object has no history that this user can read.
    """
    history = sobject.schema.children.get("histories")
    if history is None:
        return
    link = "ParentId" if history.endswith("__History") else f"{checked_name(sobject.name)}Id"
    ids = list(modstamps)
    for start in range(0, len(ids), _IDS_PER_QUERY):
        listed = "','".join(ids[start : start + _IDS_PER_QUERY])
        soql = (
            f"SELECT {link}, Field, OldValue, NewValue, CreatedDate FROM {checked_name(history)} "  # noqa: S608
            f"WHERE {link} IN ('{listed}') ORDER BY CreatedDate, Id"
        )
        try:
            for row in org.query(soql):
                if _parse_time(row["CreatedDate"]) >= _parse_time(modstamps.get(row[link])):
                    yield FieldChange(row[link], str(row["Field"]).lower(), row["OldValue"], row["NewValue"])
        except OrgError as error:
            if error.status == 400:  # Tracking is off, or this user may not see history.
                return
            raise


def _parse_time(stamp: str | None) -> datetime:
    return datetime.fromisoformat(stamp) if stamp else datetime.min.replace(tzinfo=UTC)
