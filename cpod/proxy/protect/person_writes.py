"""Splits each write to a person account into a write to each half, before the pipeline looks at it.

`PATCH Account {"PersonEmail": ...}` thus becomes an update of the person's contact, whose edits go back into
the request under Account's names. Every later step sees an ordinary contact, so its policy, its key and its
pending state are the same whichever half a client writes. docs/guides/person-accounts.md has the rules.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from cpod.catalog import copies
from cpod.catalog.refs import RecordRef
from cpod.errors import CpodError, Refusal
from cpod.ids import short_id
from cpod.policy import PolicySet
from cpod.proxy.protect.encryption_plan import names_record_id
from cpod.proxy.protect.inspection import inspect_match
from cpod.proxy.protect.key_changes import find_key_givers
from cpod.proxy.protect.record_lookup import RecordLookup
from cpod.proxy.upstream.org_reader import OrgReader, OrgRecord
from cpod.runtime.manager import KeyManager
from cpod.salesforce import values
from cpod.salesforce.lookups import fold_case
from cpod.salesforce.person_accounts import (
    ID_OF_OTHER_HALF,
    IS_PERSON,
    NAME_PARTS,
    OTHER_HALF,
    HalfWrite,
    fields_governed_by_twin,
    has_person_accounts,
    is_person_only,
    twin_of,
)
from cpod.salesforce.plan import FieldMatch, Operation, Plan, RecordEditor, RecordWrite
from cpod.salesforce.schema import ObjectSchema

_WITHHELD_NAME = "[withheld by cpod]"


@dataclass(frozen=True, slots=True)
class _Record:
    """What is known of the record that a write is for."""

    # None if nothing shows its kind. Such a write is all but sure to fail, and must not go in the clear.
    is_person: bool | None
    own_id: str | None = None
    other_id: str | None = None


@dataclass(frozen=True, slots=True)
class _TwinEditor:
    """Edits a write by the names that its fields have in the other half."""

    editor: RecordEditor
    names: Mapping[str, str]  # As the client wrote them.

    def __setitem__(self, name: str, value: Any, /) -> None:
        self.editor[self.names[name]] = value

    def __delitem__(self, name: str, /) -> None:
        del self.editor[self.names[name]]


@dataclass(slots=True)
class OtherHalves:
    """The ids of the halves that one plan writes without naming them. A reply has only the named half's."""

    org: OrgReader
    keys: KeyManager
    writes: list[RecordWrite] = field(default_factory=list)  # The client's, that were split.
    ids: dict[str, str] = field(default_factory=dict)  # By the id of the named half.
    withheld_names: int = 0  # How many persons' names were replaced in the request.

    def find_saved_id(self, whole: RecordWrite, reply: Any) -> Any:
        saved = whole.find_saved_id(reply)
        return self.ids.get(short_id(saved) or "") if isinstance(saved, str) else saved

    async def look_up_saved(self, reply: Any) -> None:
        """Asks for the other halves of the records in a reply."""
        unknown: defaultdict[str, set[str]] = defaultdict(set)
        for write in self.writes:
            if (saved := short_id(str(write.find_saved_id(reply)))) and saved not in self.ids:
                unknown[write.object_name.lower()].add(saved)
        for object_name, record_ids in unknown.items():
            self.ids |= await find_other_halves(self.org, self.keys, object_name, record_ids)


async def split_person_writes(plan: Plan, lookup: RecordLookup) -> tuple[Plan, OtherHalves | None]:
    """Returns the plan with its writes split, and what is needed to bind the keys of the other halves."""
    context = lookup.context
    org, policies = context.org, context.snapshot.policies
    halves = OtherHalves(org, context.keys)
    split: dict[RecordWrite, Sequence[RecordWrite]] = {}
    for object_name in sorted(OTHER_HALF):
        writes = [write for write in plan.writes if write.object_name.lower() == object_name]
        if writes and (schema := await describe_if_split(org, object_name, policies)):
            splitter = _Splitter(schema, lookup, halves, is_single_write=plan.is_single_write)
            split |= await splitter.split(writes, find_key_givers(plan.writes))
    if not split:
        return plan, None
    writes = [half for write in plan.writes for half in split.get(write, (write,))]
    return dataclasses.replace(plan, writes=writes), halves


async def describe_if_split(org: OrgReader, object_name: str, policies: PolicySet) -> ObjectSchema | None:
    """Returns an object's schema if a write to it may concern a policy for a person's other half."""
    if object_name not in OTHER_HALF or policies.objects.isdisjoint(OTHER_HALF):
        return None
    schema = await org.with_schemas(partial(org.get, object_name))
    return schema if schema and has_person_accounts(schema) else None


async def find_other_halves(
    org: OrgReader, keys: KeyManager, object_name: str, record_ids: Collection[str]
) -> dict[str, str]:
    """Returns the other half's id for those of the records that are person accounts, and links the two.

    Any other record stands for its own other half. It may have been written as a person's before its kind was
    known, and the key of those values would be discarded if it stayed unbound.

    After a failure it returns none, so that their keys stay pending until a walk. The records are saved, and
    an error would make the client save them again.
    """
    ids: dict[str, str] = {}
    with suppress(CpodError):
        schema = await org.with_schemas(partial(org.get, object_name))
        if schema and has_person_accounts(schema):
            found = await org.find_records(schema, schema.fields["id"], record_ids, _half_fields(schema))
            halves = {record_id: _read_record(schema, rows[0]) for record_id, rows in found.items()}
            ids = {record_id: half.other_id for record_id, half in halves.items() if half.other_id}
            await _link_halves(keys, object_name, ids)
            ids |= {record_id: record_id for record_id, half in halves.items() if not half.is_person}
    return ids


async def _link_halves(keys: KeyManager, object_name: str, ids: Mapping[str, str]) -> None:
    """Tells the catalog, so that either id can be erased without a login, or after the record is purged."""
    if not ids:
        return
    known = await keys.catalog.read(copies.links_from, list(ids.values()))
    links = [
        (RecordRef(OTHER_HALF[object_name], other_id), RecordRef(object_name, own_id))
        for own_id, other_id in ids.items()
        if RecordRef(object_name, own_id) not in known.get(other_id, ())
    ]
    if links:
        await keys.catalog.write_batched(copies.add_links, links)


def _half_fields(schema: ObjectSchema) -> list[str]:
    return [schema.fields[name].name for name in (IS_PERSON, ID_OF_OTHER_HALF[schema.name.lower()])]


def _read_record(schema: ObjectSchema, row: OrgRecord) -> _Record:
    if row.get(IS_PERSON) is not True:
        return _Record(False, short_id(str(row["id"])))
    return _Record(True, short_id(str(row["id"])), short_id(str(row[ID_OF_OTHER_HALF[schema.name.lower()]])))


def _has_value(value: Any) -> bool:
    return bool(value.strip()) if isinstance(value, str) else value not in (None, False)


def _fills(write: RecordWrite, field_name: str) -> bool:
    return any(name.lower() == field_name and _has_value(value) for name, value in write.fields.items())


class _Splitter:
    """Splits one plan's writes to one of the two objects."""

    def __init__(
        self, schema: ObjectSchema, lookup: RecordLookup, halves: OtherHalves, *, is_single_write: bool
    ) -> None:
        self._is_single_write = is_single_write
        self._schema, self._lookup, self._halves = schema, lookup, halves
        self._policies = policies = lookup.context.snapshot.policies
        self._object = schema.name.lower()
        self._other = OTHER_HALF[self._object]
        self._protected = policies.fields_of(self._object)
        # A field that the caller does not have stays in the write, for inspection to refuse.
        self._moved = fields_governed_by_twin(self._object, policies) & schema.fields.keys()
        self._selectors = _twins_of_selectors(schema, policies.selectors(self._other))
        # Salesforce rejects a person account's Name, but only after it has seen it.
        self._guards_name = self._object == "account" and not {*self._moved, *self._protected}.isdisjoint(
            NAME_PARTS
        )
        self._concerns = {*self._moved, *self._selectors, *(["name"] if self._guards_name else [])}
        self._split: dict[RecordWrite, list[HalfWrite]] = {}
        self._records: dict[RecordWrite, _Record] = {}
        self._upserted: dict[tuple[str, str], bool] = {}  # By key, whether an upsert creates a person.
        # The ids, or the creators, of the accounts whose kind may have changed. None stands for any.
        self._converted: set[str | RecordWrite | None] = set()
        self._new_records: dict[tuple[str, str] | None, int] = {}  # A number for each upsert's key.

    async def split(
        self, writes: Sequence[RecordWrite], givers: Mapping[RecordWrite, Sequence[RecordWrite]]
    ) -> Mapping[RecordWrite, Sequence[RecordWrite]]:
        """`givers` has, for an upsert, the earlier writes that may give its key to a record."""
        if not (self._moved or self._guards_name):
            return {}
        concerned = {write for write in writes if self._is_concerned(write)}
        if concerned:
            concerned |= {giver for write in concerned for giver in givers.get(write, ())}
            concerned |= set(filter(self._may_change_kind, writes))
        stored = await self._look_up([write for write in writes if write in concerned])
        for write in writes:
            record = self._records[write] = self._tell_kind(write, stored.get(write), givers.get(write, ()))
            if self._may_change_kind(write):
                self._converted.add(record.own_id or write.created_by)
            self._split[write] = self._split_one(write, record)
        found = {each.own_id: each.other_id for each in stored.values() if each.own_id and each.other_id}
        self._halves.ids |= found
        await _link_halves(self._lookup.context.keys, self._object, found)
        return self._split

    def _tell_kind(
        self, write: RecordWrite, stored: _Record | None, givers: Sequence[RecordWrite]
    ) -> _Record:
        """Returns the record that a write is for. It is a business's only if something shows that."""
        if self._is_by_value(write):
            record = self._tell_by_key(write, stored, givers)
        elif stored:
            record = stored
        elif write.created_by in self._records:
            record = self._records[write.created_by]
        elif write.operation is Operation.CREATE:
            record = _Record(self._kind_created(write))
        else:
            if not (write.record_id or names_record_id(write)):
                self._refuse_shared_values(write, "Send its id itself.")
            record = _Record(is_person=None)
        known_as = record.own_id or write.created_by
        may_be_converted = known_as and not self._converted.isdisjoint((known_as, None))
        if record.is_person is False and may_be_converted and not _fills(write, "name"):
            self._refuse_shared_values(write, "Change its record type in a request of its own.")
        return record

    def _tell_by_key(
        self, write: RecordWrite, stored: _Record | None, givers: Sequence[RecordWrite]
    ) -> _Record:
        key = self._upsert_key(write)
        # A giver that is not among this object's writes sets the key through the other half of a person.
        kinds = {self._records[each].is_person if each in self._records else True for each in givers}
        if stored:
            kinds.add(stored.is_person)
        elif key in self._upserted:
            kinds.add(self._upserted[key])
        if self._has_person_values(write):
            # If the key stays a business's, the write fails. If not, it creates a person.
            record = stored if stored and stored.is_person else _Record(None if stored else True)
        elif False in kinds and len(kinds) > 1:
            self._refuse_shared_values(write, "This request gives its key to another record. Send its id.")
            record = _Record(is_person=None)
        elif kinds:
            record = stored or _Record(kinds.pop() if len(kinds) == 1 else None)
        else:
            record = _Record(self._kind_created(write))
        if key and not stored and record.is_person is not None:
            self._upserted[key] = record.is_person
        return record

    def _kind_created(self, write: RecordWrite) -> bool | None:
        """Whether the write would create a person account. None if it cannot create a record.

        Such an upsert succeeds only on a record that appears before it runs, which may be a person's.
        """
        if self._has_person_values(write):
            return True
        if self._object == "contact":  # A person's contact is created only with her account.
            return False if write.operation is Operation.CREATE or _fills(write, "lastname") else None
        return False if _fills(write, "name") else None

    def _may_change_kind(self, write: RecordWrite) -> bool:
        """Whether the write may turn a business into a person, for which the record type goes alone."""
        if self._object != "account" or write.operation is Operation.CREATE:
            return False
        filled = {name.lower() for name, value in write.fields.items() if _has_value(value)}
        rest = filled - {"id", "ownerid", "currencyisocode", write.match and write.match.field_name.lower()}
        return bool(rest) and rest <= {"recordtypeid", "recordtype"}

    def _is_concerned(self, write: RecordWrite) -> bool:
        names = [*write.fields, *([write.match.field_name] if write.match else [])]
        return not self._concerns.isdisjoint(map(str.lower, names))

    def _is_by_value(self, write: RecordWrite) -> bool:
        """Whether the write is an upsert by a value that cpod can see, and so creates what was not found."""
        match = write.match
        return bool(match and match.field_name.lower() not in ("id", *write.deferred_fields))

    def _upsert_key(self, write: RecordWrite) -> tuple[str, str] | None:
        if write.match and (key := self._schema.fields.get(write.match.field_name.lower())):
            return key.name, fold_case(write.match.value, key)
        return None

    def _has_person_values(self, write: RecordWrite) -> bool:
        """Whether the write could succeed only on a person account. One that creates it gives a LastName."""
        given = [
            *write.fields.items(),
            *([(write.match.field_name, write.match.value)] if write.match else []),
        ]
        return any(
            is_person_only(self._object, key) and (key == "lastname" or key in self._moved)
            for name, value in given
            if _has_value(value) and (key := name.lower())
        )

    def _refuse_shared_values(self, write: RecordWrite, remedy: str) -> None:
        """Refuses a value that is protected only in a person account, in a record of either kind."""
        if self._has_person_values(write):
            return
        for name, value in write.fields.items():
            if name.lower() in self._moved and name.lower() not in self._protected and _has_value(value):
                raise Refusal(
                    "CPOD_UNSUPPORTED_REFERENCE",
                    f"{self._schema.name}.{name} is protected in person accounts, and cpod cannot tell "
                    f"whether this record is one. {remedy}",
                    fields=[name],
                )

    async def _look_up(self, writes: Sequence[RecordWrite]) -> dict[RecordWrite, _Record]:
        """Returns what the org has of the records that these writes name. It leaves out those not found."""
        org, schema = self._lookup.context.org, self._schema
        wanted: defaultdict[str, dict[RecordWrite, str]] = defaultdict(dict)
        for write in writes:
            if write.match and write.match.field_name.lower() not in write.deferred_fields:
                # This refuses a key whose value could not be looked up without leaking it.
                check = partial(inspect_match, write.match, self._policies, org, is_looked_up=True)
                await org.with_schemas(check)
                text = values.as_text(write.match.value, write.match.field_name)
                wanted[write.match.field_name.lower()][write] = text or ""
            elif write.record_id:
                wanted["id"][write] = write.record_id
        records = {}
        for name in wanted.keys() & schema.fields.keys():
            texts = list(wanted[name].values())
            found = await self._lookup.find_records(schema, schema.fields[name], texts, _half_fields(schema))
            for write, rows in zip(wanted[name], found, strict=True):
                if rows:
                    records[write] = _read_record(schema, rows[0]) if len(rows) == 1 else _Record(None)
        return records

    def _split_one(self, write: RecordWrite, record: _Record) -> list[HalfWrite]:
        """Returns the half that the client named, and then the other one if a policy may govern it."""
        names = {name: name.lower() for name in write.fields}
        filled = {names[name] for name, value in write.fields.items() if _has_value(value)}
        withheld = self._withhold_name(write, record) if self._guards_name and "name" in filled else set()
        if write.match:
            filled.add(write.match.field_name.lower())
        given = {*names.values(), *filled}
        moved = {name for name in given & self._moved if self._goes_to_other_half(name, record, filled)}
        creators = self._split.get(write.created_by, []) if write.created_by else []
        own = HalfWrite(
            **{each.name: getattr(write, each.name) for each in dataclasses.fields(write)},
            whole=write,
            is_business=not record.is_person,
        )
        # A client that saves a whole business account sends the person's fields too, empty.
        left_out = moved | withheld | ((given & self._moved) - self._protected - filled)
        own.fields = {name: value for name, value in write.fields.items() if names[name] not in left_out}
        own.created_by = creators[0] if creators else write.created_by
        if not (moved or (record.is_person and self._moved)):
            return [own]

        other = self._other_half(write, moved | (given & self._selectors))
        other.created_by = creators[1] if len(creators) > 1 else None
        if write.match and write.match.field_name.lower() in moved:
            twin = twin_of(self._object, write.match.field_name.lower()) or ""
            other.match = dataclasses.replace(write.match, object_name=other.object_name, field_name=twin)
            own.match = self._match_by_link(write, self._object, record.other_id)
        elif names_record_id(write):
            other.operation, other.record_id = Operation.UPDATE, record.other_id
        elif write.match:
            other.match = self._match_by_link(write, self._other, record.own_id if record.is_person else None)
        self._halves.writes.append(write)
        return [own, other]

    def _withhold_name(self, write: RecordWrite, record: _Record) -> set[str]:
        """Keeps a person's Name from Salesforce, and returns the fields that are thus dealt with.

        Among several records it is replaced, so that Salesforce rejects this record and saves the others.
        """
        is_sure_to_fail = self._has_person_values(write) or (record.is_person and record.own_id)
        if is_sure_to_fail and not self._is_single_write:
            for name in [name for name in write.fields if name.lower() == "name"]:
                write.editor[name] = _WITHHELD_NAME
            self._halves.withheld_names += 1
            return {"name"}
        if is_sure_to_fail or record.is_person:
            message = "Unable to create/update fields: Name. A person account's name is made of its parts."
            raise Refusal("INVALID_FIELD_FOR_INSERT_UPDATE", message, fields=["Name"])
        return set()

    def _goes_to_other_half(self, name: str, record: _Record, filled: Set[str]) -> bool:
        if record.is_person is None:
            return name not in self._protected
        # Salesforce rejects a person's value in a business account, but only after it has seen it.
        return record.is_person or (is_person_only(self._object, name) and name in filled)

    def _other_half(self, write: RecordWrite, names: Set[str]) -> HalfWrite:
        twins = {name: twin_of(self._object, name) or "" for name in names}
        written = {twins[name.lower()]: name for name in write.fields if name.lower() in twins}
        if len(written) < sum(name.lower() in twins for name in write.fields):
            raise Refusal("JSON_PARSER_ERROR", "A record gives one field twice.")
        fields = {twin: write.fields[name] for twin, name in written.items()}
        if self._other == "contact" and write.operation is not Operation.UPDATE:
            # A person's contact has no record type, where another new contact would get the default one.
            fields |= dict.fromkeys(self._policies.selectors("contact") & {"recordtypeid"})
        return HalfWrite(
            self._other.capitalize(),
            write.operation,
            fields,
            _TwinEditor(write.editor, written),
            partial(self._halves.find_saved_id, write),
            deferred_fields={twins[name]: it for name, it in write.deferred_fields.items() if name in twins},
            whole=write,
            max_lengths={twins[name]: self._schema.fields[name].length for name in names & self._moved},
        )

    def _match_by_link(self, write: RecordWrite, object_name: str, other_id: str | None) -> FieldMatch:
        """Names the half of an upsert that does not have its key. It stays an upsert, with a new data key.

        If the record was not found, the value is no id, so it is never sent. It is equal for the upserts of
        one new record, which so share their keys.
        """
        key = self._upsert_key(write)
        value = other_id or f"new record {self._new_records.setdefault(key, len(self._new_records))}"
        return FieldMatch(object_name.capitalize(), ID_OF_OTHER_HALF[object_name], value, lambda _: None)


def _twins_of_selectors(schema: ObjectSchema, selectors: Set[str]) -> set[str]:
    """Returns the object's fields and relationships by which a write sets the other half's selectors."""
    other = OTHER_HALF[schema.name.lower()]
    twins = {twin for name in selectors if (twin := twin_of(other, name)) and twin in schema.fields}
    return twins | {name for name, lookup in schema.parents.items() if lookup.name.lower() in twins}
