"""Finds the tokens of an erasure's records that Salesforce has copied to fields that no policy names.

Those values die with the erasure, so it lists them. The walk does not read such fields, and reading all of
them in every object would take too long. A flow or a conversion copies along a lookup, so the search covers
the records' parents and children.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence, Set
from functools import cache
from typing import Any, NamedTuple

from cpod.catalog import Catalog, copies, records
from cpod.catalog.refs import RecordRef
from cpod.org.session import Org, OrgError, checked_name
from cpod.org.walk import tokens_in_text
from cpod.policy import PolicySet
from cpod.salesforce.lookups import string_literal
from cpod.salesforce.person_accounts import is_person_only
from cpod.salesforce.schema import ObjectSchema

MAX_RECORDS = 1000  # Each 200 of them cost an API call for every relationship.
# Together these keep a URL under 16 KB.
_IDS_PER_QUERY = 200
_FIELDS_PER_QUERY = 100
_TEXT_TYPES = frozenset({"string", "textarea", "email", "phone", "url"})
# The standard objects that are searched. An org has hundreds more, which seldom get a person's values.
_STANDARD_OBJECTS = frozenset(
    {
        "account",
        "asset",
        "case",
        "contact",
        "contract",
        "event",
        "lead",
        "opportunity",
        "order",
        "quote",
        "task",
    }
)


class _Relatives(NamedTuple):
    """The records of an object that have one of these ids in `key`."""

    object_name: str
    key: str
    ids: Collection[str]


def find_unprotected_copies(
    org: Org, catalog: Catalog, policies: PolicySet, erased: Set[RecordRef], key_refs: Set[str]
) -> dict[str, list[str]]:
    """Returns, by id, the unprotected fields of other records that have a token under one of the keys."""

    @cache
    def describe(object_name: str) -> dict[str, Any] | None:
        try:
            return dict(org.get(f"sobjects/{checked_name(object_name)}/describe"))
        except OrgError as error:
            if not error.is_about_the_query:
                raise
            return None

    with catalog.read() as db:
        own = {*erased, *copies.other_halves(db, erased).values()}
    own_ids = {record.id for record in own}
    holders: defaultdict[str, set[tuple[str, str]]] = defaultdict(set)  # Ids and fields, by token.
    for object_name in sorted({record.object for record in own}):
        ids = sorted(record.id for record in own if record.object == object_name)
        for relatives in _list_relatives(org, describe(object_name), ids):
            if described := describe(relatives.object_name):
                schema = ObjectSchema.from_describe(described)
                for record_id, name, text in _read(org, relatives, _unprotected_fields(schema, policies)):
                    for token in tokens_in_text(text) if record_id not in own_ids else ():
                        holders[token].add((record_id, f"{schema.name}.{name}"))
    with catalog.read() as db:
        doomed = [token for token, key_ref in records.key_refs_of(db, holders).items() if key_ref in key_refs]
    found: dict[str, list[str]] = {}
    for record_id, name in sorted({holder for token in doomed for holder in holders[token]}):
        found.setdefault(record_id, []).append(name)
    return found


def _is_searched(object_name: str) -> bool:
    return object_name.endswith("__c") or object_name.lower() in _STANDARD_OBJECTS


def _list_relatives(org: Org, described: dict[str, Any] | None, ids: Sequence[str]) -> Iterator[_Relatives]:
    if described is None:
        return
    for child in described.get("childRelationships") or ():
        if _is_searched(child["childSObject"]):
            yield _Relatives(child["childSObject"].lower(), child["field"], ids)
    schema = ObjectSchema.from_describe(described)
    targets = {each.name: list(filter(_is_searched, each.reference_to)) for each in schema.fields.values()}
    parents: defaultdict[str, set[str]] = defaultdict(set)
    lookups = [name for name in targets if targets[name]]
    for _, name, parent_id in _read(org, _Relatives(schema.name, "Id", ids), lookups):
        for target in targets[name]:
            parents[target.lower()].add(parent_id)
    yield from (_Relatives(name, "Id", parents[name]) for name in sorted(parents))


def _unprotected_fields(schema: ObjectSchema, policies: PolicySet) -> list[str]:
    """Returns the text fields that store a value of their own, and that the walk does not read."""
    object_name = schema.name.lower()
    return [
        field.name
        for name, field in schema.fields.items()
        if field.type in _TEXT_TYPES
        and field.writable
        and name not in policies.fields_of(object_name)
        and not is_person_only(object_name, name)
    ]


def _read(org: Org, relatives: _Relatives, fields: Sequence[str]) -> Iterator[tuple[str, str, str]]:
    """Yields the id, field and text of each value. It passes over what Salesforce will not let it query."""
    ids, source = sorted(relatives.ids), checked_name(relatives.object_name)
    for first_field in range(0, len(fields), _FIELDS_PER_QUERY):
        names = list(map(checked_name, fields[first_field : first_field + _FIELDS_PER_QUERY]))
        for first_id in range(0, len(ids), _IDS_PER_QUERY):
            listed = ",".join(map(string_literal, ids[first_id : first_id + _IDS_PER_QUERY]))
            where = f"{checked_name(relatives.key)} IN ({listed})"
            soql = f"SELECT Id,{','.join(names)} FROM {source} WHERE {where}"  # noqa: S608 - checked names
            try:
                for row in org.query(soql, deleted=True):
                    yield from ((row["Id"][:15], name, str(row[name])) for name in names if row.get(name))
            except OrgError as error:
                if not error.is_about_the_query:
                    raise
