"""What field history means for a migration: it keeps the clear values, and it shows overwritten ones.

A writer that bypasses the proxies ignores record locks, and may write between the job's last read and its own
write. Only field history shows that.
"""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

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


def find_overwritten(
    org: Org, sobject: ObjectFields, values: Sequence[ClassifiedValue], saved: ValuesByRecord
) -> Iterator[ClassifiedValue]:
    """Yields the values for which the job replaced something other than what it had read.

    `saved` is what the job wrote. Yields nothing if the object has no history that this user can read.
    """
    history = sobject.schema.children.get("histories")
    if history is None:
        return
    link = "ParentId" if history.endswith("__History") else f"{checked_name(sobject.name)}Id"
    by_field = {(value.record.id, value.field.lower()): value for value in values}
    modstamps = {value.record.id: _parse_time(value.record.modstamp) for value in values}
    ids = list(modstamps)
    for start in range(0, len(ids), _IDS_PER_QUERY):
        listed = "','".join(ids[start : start + _IDS_PER_QUERY])
        soql = (
            f"SELECT {link}, Field, OldValue, NewValue, CreatedDate FROM {checked_name(history)} "  # noqa: S608
            f"WHERE {link} IN ('{listed}') ORDER BY CreatedDate, Id"
        )
        replaced = {}
        try:
            for row in org.query(soql):
                key = row[link], str(row["Field"]).lower()
                is_after_read = key in by_field and _parse_time(row["CreatedDate"]) >= modstamps[key[0]]
                if is_after_read and row["NewValue"] == saved[key[0]][key[1]]:
                    replaced[key] = row["OldValue"], row["NewValue"]
        except OrgError as error:
            if error.status == 400:  # Tracking is off, or this user may not see history.
                return
            raise
        # If the value that was read is the entry's old one, nothing came between. If it is the new one, the
        # job only indexed it, and the entry is that of an earlier write.
        yield from (by_field[key] for key, change in replaced.items() if by_field[key].stored not in change)


def _parse_time(stamp: str | None) -> datetime:
    return datetime.fromisoformat(stamp) if stamp else datetime.min.replace(tzinfo=UTC)
