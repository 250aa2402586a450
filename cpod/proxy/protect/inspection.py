"""Decides what a plan needs before it may go upstream, or refuses it. No I/O; may raise SchemaNeeded."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from cpod.crypto.tokens import MAX_VALUE_BYTES, REFERENCE_LENGTH
from cpod.errors import Refusal
from cpod.policy import PolicySet
from cpod.salesforce import values
from cpod.salesforce.exposure import (
    find_by_name,
    follow_parents,
    possible_sources,
    protected_fields_of,
    protected_sources,
)
from cpod.salesforce.exposure_cache import cached_protected_sources
from cpod.salesforce.jsonbody import dig
from cpod.salesforce.plan import Expansion, FieldMatch, Plan, PlannedQuery, RecordWrite
from cpod.salesforce.schema import FieldSchema, ObjectSchema, Schemas
from cpod.salesforce.soql import check_query
from cpod.salesforce.soql.equality_filters import EqualityFilter

_NESTED = (dict, list)


@dataclass(slots=True)
class FieldValue:
    """A field that some policy names, and what the client put in it."""

    name: str  # As written.
    field: FieldSchema
    text: str | None = dataclasses.field(repr=False)
    is_in_body: bool = True  # The key of an upsert may be in the URL instead.


@dataclass(eq=False, slots=True)
class ProtectedWrite:
    """A write to an object that policies name."""

    write: RecordWrite
    object_name: str  # Lower-case.
    schema: ObjectSchema
    field_values: list[FieldValue]
    upsert_key: FieldValue | None = None  # The cell that an upsert finds its record by.


@dataclass(eq=False, slots=True)
class ProtectedLookup:
    """A record that is read, deleted or linked to by a protected value."""

    schema: ObjectSchema
    field: FieldSchema
    text: str = dataclasses.field(repr=False)
    replace: Callable[[str], None]


@dataclass(frozen=True, slots=True)
class ProtectedQuery:
    query: PlannedQuery
    filters: list[tuple[EqualityFilter, ObjectSchema, FieldSchema]]


@dataclass(slots=True)
class ProtectedParts:
    writes: list[ProtectedWrite] = dataclasses.field(default_factory=list)
    lookups: list[ProtectedLookup] = dataclasses.field(default_factory=list)
    queries: list[ProtectedQuery] = dataclasses.field(default_factory=list)


def find_protected_parts(
    plan: Plan, queries: Sequence[PlannedQuery], policies: PolicySet, schemas: Schemas
) -> ProtectedParts:
    found = ProtectedParts()
    if not policies.objects:
        return found
    for query in queries:
        if filters := check_query(query.text, policies, schemas, policies.is_searchable).filters:
            found.queries.append(ProtectedQuery(query, [_described(each, schemas) for each in filters]))
    for match in plan.matches:
        if key := _check_match(match, policies, schemas):
            found.lookups.append(
                ProtectedLookup(*key, values.as_text(match.value, key[1].name) or "", match.replace)
            )
    for expansion in plan.expansions:
        _check_expansion(expansion, policies, schemas)
    harmless: set[tuple[str, str]] = set()  # The records of a request mostly have the same fields.
    for write in plan.writes:
        for name, value in write.fields.items():
            if isinstance(value, _NESTED) and (link := _check_nested(write, name, value, policies, schemas)):
                found.lookups.append(link)
        if covered := _inspect_write(write, policies, schemas, harmless, truncate=plan.truncate):
            found.writes.append(covered)
    if plan.expansions:
        _check_no_references(found)
    return found


def _described(found: EqualityFilter, schemas: Schemas) -> tuple[EqualityFilter, ObjectSchema, FieldSchema]:
    schema = schemas.get(found.object_name)
    if schema is None or found.field_name not in schema.fields:
        raise Refusal(
            "INVALID_FIELD", f"No such column '{found.field_name}' on entity '{found.object_name}'."
        )
    return found, schema, schema.fields[found.field_name]


def _check_no_references(found: ProtectedParts) -> None:
    sought = [(lookup.field, lookup.text) for lookup in found.lookups]
    for each, _, field in (each for search in found.queries for each in search.filters):
        sought += ((field, value or "") for value in each.values)
    for field, text in sought:
        if "@{" in text:
            raise _from_reference(field)


def _from_reference(field: FieldSchema) -> Refusal:
    return Refusal(
        "CPOD_UNSUPPORTED_REFERENCE",
        f"{field.name} is protected, so Salesforce cannot fill it in from a reference. Send the value.",
        fields=[field.name],
    )


def _inspect_write(
    write: RecordWrite,
    policies: PolicySet,
    schemas: Schemas,
    harmless: set[tuple[str, str]],
    *,
    truncate: bool,
) -> ProtectedWrite | None:
    object_name = write.object_name.lower()
    protected_key = _check_match(write.match, policies, schemas) if write.match else None

    named = policies.fields_of(object_name)
    if named and write.match and write.match.has_format_suffix:
        # cpod would look up one record, and so pick its key and policy, and Salesforce would write another.
        raise _ambiguous_suffix()
    # A protected name on another object may be a slip, and Salesforce would see the value before saying so.
    suspect = bool(named) or any(_is_protected_name(name, policies) for name in write.fields)
    is_person = object_name in ("account", "contact") and not policies.objects.isdisjoint(
        ("account", "contact")
    )
    if not (suspect or is_person or protected_fields_of(object_name, policies)):
        return None
    schema = schemas.get(object_name)
    if schema is None:
        if suspect or not is_person:
            raise Refusal("NOT_FOUND", "The requested resource does not exist", status=404)
        return None
    if (
        suspect
        and write.record_id
        and schema.key_prefix
        and not write.record_id.startswith(schema.key_prefix)
    ):
        raise Refusal("MALFORMED_ID", f"The record's id is not an id of {schema.name}.", fields=["Id"])

    cells = []
    for name, value in write.fields.items():
        key = name.lower()
        if key in named and key in schema.fields:
            cells.append(_cell(write, name, value, schema.fields[key], policies, truncate=truncate))
        elif value is not None and key not in schema.parents and (object_name, key) not in harmless:
            _check_other_field(schema, name, policies, schemas)
            harmless.add((object_name, key))
    covered = ProtectedWrite(write, object_name, schema, cells)
    if write.match and protected_key:
        match = write.match
        _add_key(
            covered,
            _cell(write, match.field_name, match.value, protected_key[1], policies, truncate=truncate),
        )
    return covered if named else None


def _add_key(covered: ProtectedWrite, key: FieldValue) -> None:
    if key.text is None:
        raise Refusal("MISSING_ARGUMENT", f"{key.field.name} not specified")
    covered.upsert_key = next(
        (cell for cell in covered.field_values if (cell.field, cell.text) == (key.field, key.text)), None
    )
    if covered.upsert_key is None:
        covered.upsert_key = dataclasses.replace(key, is_in_body=False)
        covered.field_values.append(covered.upsert_key)


def _is_protected_name(name: str, policies: PolicySet) -> bool:
    """Whether a policy names this field on any object, with or without a namespace prefix."""
    return name.lower() in policies.field_names or ("__" in name and bool(possible_sources(name, policies)))


def _cell(
    write: RecordWrite, name: str, value: Any, field: FieldSchema, policies: PolicySet, *, truncate: bool
) -> FieldValue:
    if write.deferred_fields and name.lower() in write.deferred_fields:
        raise _from_reference(field)
    text = values.normalise(value, field)
    if text is not None and policies.is_sealed(write.object_name.lower(), name.lower()):
        if cause := values.why_unfit_for_token(field, REFERENCE_LENGTH):
            raise Refusal(
                "CPOD_FIELD_UNFIT", f"A policy names {field.name}, but {cause}.", fields=[field.name]
            )
        if truncate:
            text = values.truncate_to_fit(text, field)
        if len(text.encode()) > MAX_VALUE_BYTES:
            raise Refusal("STRING_TOO_LONG", f"{field.name}: data value too large", fields=[field.name])
    return FieldValue(name, field, text)


def _check_other_field(schema: ObjectSchema, name: str, policies: PolicySet, schemas: Schemas) -> None:
    field = schema.fields.get(name.lower())
    if field is None:
        if protected_fields_of(schema.name.lower(), policies) or possible_sources(name, policies):
            raise Refusal("INVALID_FIELD", f"No such column '{name}' on sobject of type {schema.name}")
    elif sources := cached_protected_sources(schema, name.lower(), policies, schemas):
        if not field.writable:
            message = f"Unable to create/update fields: {field.name}."
            raise Refusal("INVALID_FIELD_FOR_INSERT_UPDATE", message, fields=[field.name])
        raise Refusal(
            "CPOD_INDIRECT_WRITE",
            f"{schema.name}.{field.name} may be another name for the protected {'.'.join(min(sources))}. "
            "Write that field, or name this one in a policy too.",
            fields=[field.name],
        )


def _check_nested(
    write: RecordWrite, name: str, value: Any, policies: PolicySet, schemas: Schemas
) -> ProtectedLookup | None:
    """A link such as `Contact: {Email: ...}` is the one nested value that Salesforce takes."""
    inner = [key for key in _keys_within(value) if possible_sources(key, policies)]
    is_link = isinstance(value, dict) and all(key in value for key in inner)
    parents = follow_parents([write.object_name.lower()], [name.lower()], schemas) if is_link else ()
    if (declared := str(dig(value, "attributes", "type")).lower()) in parents:
        parents = (declared,)
    if (inner and not parents) or any(
        protected_sources(parent, key, policies, schemas) for parent in parents for key in inner
    ):
        if len(parents) != 1 or value.keys() - {"attributes"} != {inner[0]}:
            raise Refusal(
                "CPOD_UNSUPPORTED_LOOKUP",
                f"{name} holds a protected field. Link by one field of one named object, or by id.",
            )
        schema, field = _protected_key(parents[0], inner[0], policies, schemas)
        text = values.as_text(value[inner[0]], field.name)
        return (
            ProtectedLookup(schema, field, text, partial(_relink, write, name, value, inner[0]))
            if text
            else None
        )
    if inner or any(protected_fields_of(parent, policies) for parent in parents):
        # A misspelt or misplaced field fails upstream, but only after its value has gone there.
        for key in value.keys() - {"attributes"}:
            described = (schemas.get(parent) for parent in parents)
            if not any(schema and find_by_name(schema.fields, key.lower()) for schema in described):
                raise Refusal("INVALID_FIELD", f"{name} links by a field that its object does not have.")
    return None


def _relink(write: RecordWrite, name: str, link: dict[str, Any], key: str, token: str) -> None:
    write.editor[name] = {**link, key: token}


def _keys_within(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        yield from value
    for child in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from _keys_within(child)


def _check_match(
    match: FieldMatch, policies: PolicySet, schemas: Schemas
) -> tuple[ObjectSchema, FieldSchema] | None:
    """The field that the match is by, if that is protected."""
    object_name, name = match.object_name.lower(), match.field_name
    if protected_sources(object_name, name, policies, schemas):
        if match.has_format_suffix:
            raise _ambiguous_suffix()
        return _protected_key(object_name, name, policies, schemas)
    if protected_fields_of(object_name, policies) or _is_protected_name(name, policies):
        _key_field(object_name, name, schemas)
    return None


def _ambiguous_suffix() -> Refusal:
    return Refusal("CPOD_MALFORMED_URL", "Use API 58 or later for a key that ends in .json or .xml.")


def _protected_key(
    object_name: str, name: str, policies: PolicySet, schemas: Schemas
) -> tuple[ObjectSchema, FieldSchema]:
    if protected_sources(object_name, name, policies, schemas) == {(object_name, name.lower())}:
        schema, field = _key_field(object_name, name, schemas)
        if field.unique or policies.is_searchable(object_name, name.lower()):
            return schema, field
    raise Refusal(
        "CPOD_UNSUPPORTED_LOOKUP",
        f"{name} is protected. Records can be found by such a field if it is unique, or if all of its "
        "policies have `search: true`.",
    )


def _key_field(object_name: str, name: str, schemas: Schemas) -> tuple[ObjectSchema, FieldSchema]:
    schema = schemas.get(object_name)
    if schema is None or name.lower() not in schema.fields:
        raise Refusal(
            "NOT_FOUND", "Provided external ID field does not exist or is not accessible", status=404
        )
    return schema, schema.fields[name.lower()]


def _check_expansion(expansion: Expansion, policies: PolicySet, schemas: Schemas) -> None:
    """Salesforce would copy the token, which belongs to another record's key and equals no other value."""
    steps = [step.lower() for step in expansion.path if step != "records" and not step.isdecimal()]
    if not steps or steps[-1] == "id":
        return
    if expansion.object_name and len(steps) == 1:
        sources = protected_sources(expansion.object_name, steps[0], policies, schemas)
    else:
        sources = frozenset().union(*(possible_sources(step, policies) for step in steps))
    if sources:
        raise Refusal(
            "CPOD_UNSUPPORTED_REFERENCE",
            f"A reference reads {'.'.join(min(sources))}, which is protected. Send the value itself.",
        )
