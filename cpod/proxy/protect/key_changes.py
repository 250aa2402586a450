"""Finds the upserts whose record an earlier write of the same request may decide.

cpod asks Salesforce for an upsert's record before it forwards the request. The answer is out of date if the
request first gives that key to another record.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

from cpod.salesforce.jsonbody import Number
from cpod.salesforce.person_accounts import twin_of
from cpod.salesforce.plan import RecordWrite

_Field = tuple[str, str]


def find_key_givers(writes: Sequence[RecordWrite]) -> dict[RecordWrite, list[RecordWrite]]:
    """Returns, for each upsert that has any, the earlier writes that may give a record its key's value.

    Earlier upserts by the same field are not among them, since they are for the same record.
    """
    keys = {write: _field(write, write.match.field_name) for write in writes if write.match}
    wanted = {key for key in keys.values() if key[1] != "id"}
    givers: defaultdict[tuple[_Field, object], list[RecordWrite]] = defaultdict(list)  # None is any value.
    found = {}
    for write in writes if len(wanted) > 1 or len(keys) < len(writes) else ():
        if write.match and (
            earlier := givers[keys[write], _loose(write.match.value)] + givers[keys[write], None]
        ):
            found[write] = earlier
        for name, value in write.fields.items() if wanted else ():
            field = _field(write, name)
            if field in wanted and field != keys.get(write) and value is not None:
                givers[field, None if name.lower() in write.deferred_fields else _loose(value)].append(write)
    return found


def _field(write: RecordWrite, name: str) -> _Field:
    """A field's name, which is the same for both twins of a person account."""
    object_name, name = write.object_name.lower(), name.lower()
    twin = twin_of(object_name, name) if object_name == "account" else None
    return ("contact", twin) if twin else (object_name, name)


def _loose(value: Any) -> object:
    """A form in which any two values that Salesforce could take for one key are equal."""
    text = (value.text if isinstance(value, Number) else str(value)).strip().casefold()
    with suppress(ArithmeticError):
        if (number := Decimal(text)).is_finite():
            return number
    return text
