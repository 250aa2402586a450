"""Decides what a plan needs before it may go upstream, or refuses it. No I/O; may raise SchemaNeeded."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from cpod.crypto.tokens import MAX_VALUE_BYTES, REFERENCE_LENGTH
from cpod.errors import Refusal
from cpod.policy import PolicySet
from cpod.salesforce import values
from cpod.salesforce.exposure import (
    covered_fields,
    find_named,
    follow_parents,
    possible_sources,
    protected_sources,
)
from cpod.salesforce.plan import Expansion, Match, Plan, RecordWrite
from cpod.salesforce.schema import FieldSchema, ObjectSchema, Schemas
from cpod.salesforce.soql import check_query


@dataclass(frozen=True, slots=True)
class Cell:
    """A field that some policy names, and what the client put in it."""

    name: str  # As written.
    field: FieldSchema
    text: str | None = dataclasses.field(repr=False)


@dataclass(eq=False, slots=True)
class Covered:
    """A write to an object that policies name."""

    write: RecordWrite
    object_name: str  # Lower-case.
    schema: ObjectSchema
    cells: list[Cell]


def inspect(plan: Plan, policies: PolicySet, schemas: Schemas) -> list[Covered]:
    if not policies.objects:
        return []
    for query in plan.queries:
        check_query(query.text, policies, schemas)
    for match in plan.matches:
        _check_match(match, policies, schemas)
    for expansion in plan.expansions:
        _check_expansion(expansion, policies, schemas)
    inspected = (_inspect_write(write, policies, schemas, truncate=plan.truncate) for write in plan.writes)
    return [covered for covered in inspected if covered]


def _inspect_write(
    write: RecordWrite, policies: PolicySet, schemas: Schemas, *, truncate: bool
) -> Covered | None:
    object_name = write.object_name.lower()
    if write.match:
        _check_match(write.match, policies, schemas)
    for name, value in write.fields.items():
        if isinstance(value, dict | list):
            _check_nested(object_name, name, value, policies, schemas)

    named = policies.fields_of(object_name)
    if named and write.match and write.match.has_format_suffix:
        # cpod would look up one record, and so pick its key and policy, and Salesforce would write another.
        raise Refusal("CPOD_MALFORMED_URL", "Use API 58 or later for a key that ends in .json or .xml.")
    # A protected name on another object may be a slip, and Salesforce would see the value before saying so.
    suspect = bool(named) or any(_is_protected_name(name, policies) for name in write.fields)
    is_person = object_name in ("account", "contact") and not policies.objects.isdisjoint(
        ("account", "contact")
    )
    if not (suspect or is_person or covered_fields(object_name, policies)):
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
            cells.append(_cell(write, name, schema.fields[key], policies, truncate=truncate))
        elif value is not None and key not in schema.parents:
            _check_other_field(schema, name, policies, schemas)
    return Covered(write, object_name, schema, cells) if named else None


def _is_protected_name(name: str, policies: PolicySet) -> bool:
    """Whether a policy names this field on any object, with or without a namespace prefix."""
    return name.lower() in policies.field_names or ("__" in name and bool(possible_sources(name, policies)))


def _cell(write: RecordWrite, name: str, field: FieldSchema, policies: PolicySet, *, truncate: bool) -> Cell:
    if name.lower() in write.deferred:
        raise Refusal(
            "CPOD_UNSUPPORTED_REFERENCE",
            f"{field.name} is protected, so Salesforce cannot fill it in from a reference. Send the value.",
            fields=[field.name],
        )
    text = values.normalise(write.fields[name], field)
    is_sealed = not all(rule.forbid for rule in policies.rules_for(write.object_name.lower(), name.lower()))
    if text is not None and is_sealed:
        if cause := values.why_unfit(field, REFERENCE_LENGTH):
            raise Refusal(
                "CPOD_FIELD_UNFIT", f"A policy names {field.name}, but {cause}.", fields=[field.name]
            )
        if truncate:
            text = values.truncated(text, field)
        if len(text.encode()) > MAX_VALUE_BYTES:
            raise Refusal("STRING_TOO_LONG", f"{field.name}: data value too large", fields=[field.name])
    return Cell(name, field, text)


def _check_other_field(schema: ObjectSchema, name: str, policies: PolicySet, schemas: Schemas) -> None:
    field = schema.fields.get(name.lower())
    if field is None:
        if covered_fields(schema.name.lower(), policies) or possible_sources(name, policies):
            raise Refusal("INVALID_FIELD", f"No such column '{name}' on sobject of type {schema.name}")
    elif sources := protected_sources(schema.name, name, policies, schemas):
        if not field.writable:
            message = f"Unable to create/update fields: {field.name}."
            raise Refusal("INVALID_FIELD_FOR_INSERT_UPDATE", message, fields=[field.name])
        raise Refusal(
            "CPOD_INDIRECT_WRITE",
            f"{schema.name}.{field.name} may be another name for the protected {'.'.join(min(sources))}. "
            "Write that field, or name this one in a policy too.",
            fields=[field.name],
        )


def _check_nested(object_name: str, name: str, value: Any, policies: PolicySet, schemas: Schemas) -> None:
    """A link such as `Contact: {Email: ...}` is the one nested value that Salesforce takes."""
    inner = [key for key in _keys_within(value) if possible_sources(key, policies)]
    is_link = isinstance(value, dict) and all(key in value for key in inner)
    parents = follow_parents([object_name], [name.lower()], schemas) if is_link else ()
    if (inner and not parents) or any(
        protected_sources(parent, key, policies, schemas) for parent in parents for key in inner
    ):
        raise Refusal(
            "CPOD_UNSUPPORTED_LOOKUP", f"{name} holds a protected field. Link the record by its id."
        )
    if inner or any(covered_fields(parent, policies) for parent in parents):
        # A misspelt or misplaced field fails upstream, but only after its value has gone there.
        for key in value.keys() - {"attributes"}:
            described = (schemas.get(parent) for parent in parents)
            if not any(schema and find_named(schema.fields, key.lower()) for schema in described):
                raise Refusal("INVALID_FIELD", f"{name} links by a field that its object does not have.")


def _keys_within(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        yield from value
    for child in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from _keys_within(child)


def _check_match(match: Match, policies: PolicySet, schemas: Schemas) -> None:
    object_name, name = match.object_name.lower(), match.field_name
    if protected_sources(object_name, name, policies, schemas):
        raise Refusal("CPOD_UNSUPPORTED_LOOKUP", f"{name} is protected, so records cannot be found by it.")
    if covered_fields(object_name, policies) or _is_protected_name(name, policies):
        schema = schemas.get(object_name)
        if schema is None or name.lower() not in schema.fields:
            raise Refusal(
                "NOT_FOUND", "Provided external ID field does not exist or is not accessible", status=404
            )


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
