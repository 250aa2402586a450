"""What field history means for a migration: it keeps the clear values, and it shows overwritten ones.

A writer that bypasses the proxies ignores record locks, and may write between the job's last read and its own
write. Only field history shows that.
"""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

from cpod.errors import CpodError
from cpod.org.bulk import ValuesByRecord
from cpod.org.classify import ClassifiedValue
from cpod.org.field_history import FieldChange, read_changes_of
from cpod.org.metadata import OrgMetadata
from cpod.org.records import ObjectFields
from cpod.org.session import Org, OrgError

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
) -> list[ClassifiedValue]:
    """Returns the values for which the job replaced something other than what it had read.

    `saved` is what the job wrote.
    """
    by_field = {(value.record.id[:15], value.field.lower()): value for value in values}
    modstamps = {value.record.id: value.record.modstamp for value in values}
    replaced = {
        key: (change.old, change.new)
        for change in read_changes(org, sobject, modstamps)
        if (key := (change.record_id, change.name)) in by_field
        and change.new == saved[by_field[key].record.id][change.name]
    }
    # If the value that was read is the entry's old one, nothing came between. If it is the new one, the
    # job only indexed it, and the entry is that of an earlier write.
    return [by_field[key] for key, change in replaced.items() if by_field[key].stored not in change]


def read_changes(org: Org, sobject: ObjectFields, modstamps: Mapping[str, str | None]) -> list[FieldChange]:
    """Returns each record's history from its given SystemModstamp on, oldest first.

    It is empty if the object has no history that this user can read.
    """
    since = {record_id[:15]: _parse_time(stamp) for record_id, stamp in modstamps.items()}
    changes = read_changes_of(org, sobject, list(since))
    try:
        recent = [each for each in changes if _parse_time(each.created) >= since[each.record_id]]
    except OrgError as error:
        if error.status != 400:
            raise
        return []
    return sorted(recent, key=lambda each: (_parse_time(each.created), each.id))


def _parse_time(stamp: str | None) -> datetime:
    return datetime.fromisoformat(stamp) if stamp else datetime.min.replace(tzinfo=UTC)
