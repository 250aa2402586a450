"""Reading an object's records as Salesforce stores them.

    with connect(home, login) as org, classifier(home, holder_key) as judge:
        layout = layout_of(org, judge.view().policies, "Contact")
        for batch in stored_batches(org, layout, after=last_id):
            for value in judge.classify(layout, batch): ...

`classifier`, in cpod/org/classify.py, tells what each protected value is.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from cpod.errors import CpodError
from cpod.ids import short_id
from cpod.org.session import Org, OrgError, checked_name
from cpod.policy import PolicySet
from cpod.salesforce.lookups import canonical_value
from cpod.salesforce.schema import FieldSchema, ObjectSchema
from cpod.salesforce.values import as_text

BATCH_RECORDS = 2000
_ROWS_PER_QUERY = 50_000  # A query's cursor expires, and a slow reader may outlast it.


class NotVisible(CpodError):
    """The login cannot see an object, or a field that decides its records' policy."""


@dataclass(frozen=True, slots=True)
class ObjectFields:
    """One object as the login sees it."""

    schema: ObjectSchema
    fields: tuple[FieldSchema, ...]  # Protected or forbidden, and visible.
    selectors: tuple[FieldSchema, ...]  # Those that a `when` tests.
    hidden: tuple[str, ...]  # Lower-case names of protected fields that the login cannot see.

    @property
    def name(self) -> str:
        return self.schema.name

    @property
    def key(self) -> str:
        return self.schema.name.lower()


@dataclass(frozen=True, slots=True)
class StoredRecord:
    id: str  # As Salesforce spells it, in 18 characters.
    modstamp: str | None
    is_deleted: bool  # In the recycle bin.
    values: Mapping[str, str | None] = field(repr=False)  # By lower-case name, as are the selectors.
    selectors: Mapping[str, str | None] = field(repr=False)


def read_object_fields(org: Org, policies: PolicySet, object_name: str) -> ObjectFields:
    key = checked_name(object_name).lower()
    try:
        schema = ObjectSchema.from_describe(org.get(f"sobjects/{object_name}/describe"))
    except OrgError as error:
        if error.status != 404:
            raise
        raise NotVisible(f"This user sees no object {object_name}. Check its name and permissions.") from None
    if unseen := sorted(policies.selectors(key) - schema.fields.keys()):
        raise NotVisible(
            f"This user cannot see {schema.name}.{unseen[0]}, which decides each record's policy. "
            "Grant read access to it."
        )
    protected = sorted(policies.fields_of(key))
    return ObjectFields(
        schema,
        tuple(schema.fields[name] for name in protected if name in schema.fields),
        tuple(schema.fields[name] for name in sorted(policies.selectors(key))),
        tuple(name for name in protected if name not in schema.fields),
    )


def sees_all_records(org: Org) -> bool:
    """Whether the login has View All Data, so that sharing hides nothing from it."""
    try:
        access = list(org.query("SELECT PermissionsViewAllData FROM UserPermissionAccess"))
    except OrgError as error:
        if error.status != 400:
            raise
        return False
    return [row.get("PermissionsViewAllData") for row in access] == [True]


def stored_batches(
    org: Org,
    layout: ObjectFields,
    *,
    after: str | None = None,
    deleted: bool = False,
    size: int = BATCH_RECORDS,
) -> Iterator[list[StoredRecord]]:
    """In the order of ids, from the one that follows `after`. `deleted` adds the recycle bin."""
    while True:
        where = f" WHERE Id > '{_checked_id(after)}'" if after else ""
        rows = org.query(f"{_select(layout)}{where} ORDER BY Id LIMIT {_ROWS_PER_QUERY}", deleted=deleted)
        count = 0
        while batch := [_record(layout, row) for row in islice(rows, size)]:
            count, after = count + len(batch), batch[-1].id
            yield batch
        if count < _ROWS_PER_QUERY:
            return


def stored_by_id(
    org: Org, layout: ObjectFields, ids: list[str], *, deleted: bool = False
) -> list[StoredRecord]:
    """Those of the records that still exist, in queries whose URLs stay under 16 KB."""
    found: list[StoredRecord] = []
    for start in range(0, len(ids), 300):
        listed = "','".join(map(_checked_id, ids[start : start + 300]))
        rows = org.query(f"{_select(layout)} WHERE Id IN ('{listed}')", deleted=deleted)
        found += (_record(layout, row) for row in rows)
    return found


def _select(layout: ObjectFields) -> str:
    known = layout.schema.fields
    system = [known[name] for name in ("systemmodstamp", "isdeleted") if name in known]
    names = ["Id", *(checked_name(each.name) for each in (*system, *layout.fields, *layout.selectors))]
    return f"SELECT {', '.join(dict.fromkeys(names))} FROM {checked_name(layout.name)}"  # noqa: S608


def _record(layout: ObjectFields, row: Mapping[str, Any]) -> StoredRecord:
    selectors = {}
    for each in layout.selectors:
        text = as_text(row[each.name], each.name)
        selectors[each.name.lower()] = canonical_value(text, each) if text else text
    return StoredRecord(
        _checked_id(row["Id"]),
        row.get("SystemModstamp"),
        row.get("IsDeleted") is True,
        {each.name.lower(): _stored_text(row[each.name]) for each in layout.fields},
        selectors,
    )


def _stored_text(value: object) -> str | None:
    """A forbidden field may be of any type, and a checkbox is never null."""
    return None if value is None or value is False else str(value)


def _checked_id(text: object) -> str:
    if not isinstance(text, str) or short_id(text) is None:
        raise CpodError("Something else stood where a record id belongs.")
    return text
