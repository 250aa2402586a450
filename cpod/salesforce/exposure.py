"""Finds where a protected value shows besides its own field.

Salesforce repeats values in compound fields, formulas, field history and some standard fields: Contact.Name
shows Contact.FirstName, and Case.ContactEmail shows Contact.Email. The protected fields whose values show in
a field are called its sources. A field that has sources contains tokens, so a query cannot filter or sort by
it.

The fields form a graph in which an edge means "repeats the value of". A describe costs an API call, so edges
that are the same in every org come from the tables below, and an object is described only if a policy names
it or the field is a custom one. Names are lower-case throughout.
"""

import re
import weakref
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

from cpod.salesforce.schema import ObjectSchema, PolicyFields, Schemas

ObjectField = tuple[str, str]  # An object's name and a field's name.
_Entry = TypeVar("_Entry")

# These never show a protected value.
SYSTEM_FIELDS = frozenset(
    {
        *("id", "isdeleted", "ownerid", "recordtypeid", "systemmodstamp"),
        *("createdbyid", "createddate", "lastmodifiedbyid", "lastmodifieddate"),
        *("lastactivitydate", "lastreferenceddate", "lastvieweddate"),
    }
)
# The text fields of the Name object, which stands for the target of any polymorphic lookup.
NAME_OBJECT_FIELDS = frozenset(
    {"name", "firstname", "middlename", "lastname", "suffix", "alias", "username", "email", "phone", "title"}
)

_NAME_PARTS = ("salutation", "firstname", "middlename", "lastname", "suffix")
_ADDRESS_PARTS = ("street", "city", "state", "postalcode", "country")
_SHARED_WITH_PERSON_ACCOUNT = frozenset({*_NAME_PARTS, "phone", "fax"})
# Relationships that lead to the same object from any other, in every org.
_FIXED_PARENTS = {
    "createdby": "user",
    "lastmodifiedby": "user",
    "recordtype": "recordtype",
    "profile": "profile",
    "userrole": "userrole",
}
# Standard fields that Salesforce fills from a related record, and the fields that they may come from.
_COPIES: dict[ObjectField, tuple[ObjectField, ...]] = {
    ("case", "contactemail"): (("contact", "email"),),
    ("case", "contactphone"): (("contact", "phone"),),
    ("case", "contactmobile"): (("contact", "mobilephone"),),
    ("case", "contactfax"): (("contact", "fax"),),
    ("campaignmember", "companyoraccount"): (("lead", "company"), ("account", "name")),
    **{("campaignmember", part): (("contact", f"mailing{part}"), ("lead", part)) for part in _ADDRESS_PARTS},
    **{
        ("campaignmember", name): (("contact", name), ("lead", name))
        for name in (*_NAME_PARTS, "name", "title", "email", "phone", "mobilephone", "fax", "description")
    },
}
_FORMULA_LEXEME = re.compile(
    r"""
      "(?:[^"\\]++|\\.)*+" | '(?:[^'\\]++|\\.)*+' | /\*.*?(?:\*/|\Z) | \d\w*
    | (?P<path>\$?[a-z_]\w*+(?:\s*+[.:]\s*+[a-z_]\w*+)*+) (?P<call>\s*+\()?
    """,
    re.VERBOSE | re.ASCII | re.DOTALL,
)


def protected_sources(
    object_name: str, field_name: str, policies: PolicyFields, schemas: Schemas
) -> frozenset[ObjectField]:
    """The protected fields whose values show in this field, itself included. May raise SchemaNeeded."""
    if not policies.objects:
        return frozenset()
    to_visit = [(object_name.lower(), field_name.lower())]
    seen = set(to_visit)
    sources: set[ObjectField] = set()
    while to_visit:
        owner, name = to_visit.pop()
        if name in SYSTEM_FIELDS:
            continue
        sources.update(pair for pair in protected_fields_of(owner, policies) if _same_name(pair[1], name))
        for repeated in _fields_repeated_by(owner, name, policies, schemas):
            if repeated not in seen:
                seen.add(repeated)
                to_visit.append(repeated)
    return frozenset(sources)


def cached_protected_sources(
    schema: ObjectSchema, name: str, policies: PolicyFields, schemas: Schemas
) -> frozenset[ObjectField]:
    """`protected_sources` for a key of `schema.fields`, remembered in `schema`. May raise SchemaNeeded.

    The answer is reused for as long as the policies and every describe behind it are the ones in use.
    """
    cached: _CachedSources | None = schema.exposure_cache.get(name)
    if cached is None or not cached.is_current(policies, schemas):
        recorder = _RecordingSchemas(schemas)
        sources = protected_sources(schema.name, name, policies, recorder)
        cached = _CachedSources(weakref.ref(policies), recorder.markers, sources)
        schema.exposure_cache[name] = cached
    return cached.sources


class _RecordingSchemas:
    """`Schemas` that note which describes are read through them."""

    def __init__(self, schemas: Schemas) -> None:
        self._schemas = schemas
        self.markers: dict[str, object] = {}

    def get(self, object_name: str) -> ObjectSchema | None:
        schema = self._schemas.get(object_name)
        self.markers[object_name] = schema and schema.marker
        return schema


class _CachedSources(NamedTuple):
    """A field's sources, with what they were worked out from. It keeps none of that in memory."""

    policies: weakref.ref[PolicyFields]
    markers: dict[str, object]  # By object, the marker of its describe, or None if it had none.
    sources: frozenset[ObjectField]

    def is_current(self, policies: PolicyFields, schemas: Schemas) -> bool:
        if self.policies() is not policies:
            return False
        for object_name, marker in self.markers.items():
            schema = schemas.get(object_name)
            if (schema and schema.marker) is not marker:
                return False
        return True


def possible_sources(field_name: str, policies: PolicyFields) -> frozenset[ObjectField]:
    """The protected fields that might show in a field of this name, when its object is not known."""
    name = field_name.lower()
    if name in ("oldvalue", "newvalue"):
        return frozenset(pair for owner in policies.objects for pair in protected_fields_of(owner, policies))
    names = {name, _contact_field_of_person(name) or name}
    names.update(source for (_, copy), sources in _COPIES.items() if copy == name for _, source in sources)
    names.update([part for compound in names for part in _standard_parts(compound)])
    return frozenset(
        (owner, protected)
        for owner in policies.objects
        for protected in policies.fields_of(owner)
        if any(_same_name(protected, candidate) for candidate in names)
    )


def protected_fields_of(object_name: str, policies: PolicyFields) -> list[ObjectField]:
    """The protected fields of this object, whose name may come with or without its namespace prefix."""
    return [
        (owner, name)
        for owner in policies.objects
        if _same_name(owner, object_name)
        for name in policies.fields_of(owner)
    ]


def find_by_name(entries: Mapping[str, _Entry], name: str) -> _Entry | None:
    """Looks a name up as Salesforce does for a client whose namespace is implied."""
    if name in entries or "__" not in name:
        return entries.get(name)
    return next((entry for key, entry in entries.items() if _same_name(key, name)), None)


def follow_parents(objects: Sequence[str], relationships: Sequence[str], schemas: Schemas) -> tuple[str, ...]:
    """The objects a parent path may end at: several if it is polymorphic, none if it cannot be resolved."""
    for step in relationships:
        relationship, _, chosen_type = step.partition(":")  # Formulas write Owner:User.
        if chosen_type:
            objects = (chosen_type,)
        elif relationship in _FIXED_PARENTS:
            objects = (_FIXED_PARENTS[relationship],)
        else:
            # Only the fixed relationships lead on from a polymorphic one.
            schema = schemas.get(objects[0]) if len(objects) == 1 else None
            lookup = find_by_name(schema.parents, relationship) if schema else None
            objects = [target.lower() for target in lookup.reference_to] if lookup else ()
    return tuple(objects)


def formula_paths(formula: str) -> Iterator[tuple[str, ...]]:
    """The field paths that a formula mentions outside its strings and comments."""
    for match in _FORMULA_LEXEME.finditer(formula.lower()):
        if match["path"] and not match["call"]:
            yield tuple("".join(match["path"].split()).split("."))


def _fields_repeated_by(
    owner: str, name: str, policies: PolicyFields, schemas: Schemas
) -> Iterator[ObjectField]:
    """The fields whose values this one shows directly: its edges in the graph."""
    yield from _COPIES.get((owner, name), ())
    # The table also serves when field-level security hides a part from the caller's describe.
    yield from ((owner, part) for part in _standard_parts(name) if "__" not in part)
    yield from _person_account_counterparts(owner, name, policies, schemas)
    if owner in ("name", "recentlyviewed") and name in NAME_OBJECT_FIELDS:
        yield from ((protected, name) for protected in policies.objects)
    if name in ("oldvalue", "newvalue"):
        yield from _tracked_fields(owner, policies, schemas)

    schema = schemas.get(owner) if "__" in name or protected_fields_of(owner, policies) else None
    field = find_by_name(schema.fields, name) if schema else None
    if schema is None or field is None:
        return
    for key, part in schema.fields.items():
        if part.compound and part.compound.lower() == field.name.lower():
            yield owner, key
    for path in formula_paths(field.formula or ""):
        yield from _formula_targets(owner, path, policies, schemas)


def _formula_targets(
    owner: str, path: tuple[str, ...], policies: PolicyFields, schemas: Schemas
) -> Iterator[ObjectField]:
    """The fields that a path in a formula of `owner` may stand for."""
    if path[0].startswith("$"):
        # $User.Email names its object first, and $Setup.Settings__c.Key__c second.
        path = path[1:] if path[0] == "$setup" else (path[0][1:], *path[1:])
        if len(path) < 2:
            return
        owner, path = path[0], path[1:]
    if path[-1] in SYSTEM_FIELDS:
        return
    targets = follow_parents((owner,), path[:-1], schemas)
    if targets:
        yield from ((target, path[-1]) for target in targets)
    else:
        yield from possible_sources(path[-1], policies)


def _tracked_fields(history: str, policies: PolicyFields, schemas: Schemas) -> Iterator[ObjectField]:
    """The protected fields whose old and new values may show in this history object."""
    if history == "fieldhistoryarchive":
        tracked = list(policies.objects)
    elif history.endswith("__history"):
        tracked = [history.removesuffix("history") + "c"]
    elif history.endswith("history"):
        tracked = [history.removesuffix("history").removesuffix("field")]
    else:
        return
    if tracked == ["account"] and policies.fields_of("contact") and _has_person_accounts(schemas):
        tracked.append("contact")
    for owner in tracked:
        yield from protected_fields_of(owner, policies)


def _person_account_counterparts(
    owner: str, name: str, policies: PolicyFields, schemas: Schemas
) -> Iterator[ObjectField]:
    """The field under which the other half of a person account shows the same value.

    A person account is one record seen as both an Account and a Contact, and a policy may name either.
    """
    if owner not in ("account", "contact"):
        return
    other = "contact" if owner == "account" else "account"
    if name in _SHARED_WITH_PERSON_ACCOUNT:
        if name in policies.fields_of(other) and _has_person_accounts(schemas):
            yield other, name
    elif owner == "contact":
        for protected in policies.fields_of("account"):
            if _same_name(_contact_field_of_person(protected) or "", name):
                yield "account", protected
    elif contact_field := _contact_field_of_person(name):
        yield "contact", contact_field


def _has_person_accounts(schemas: Schemas) -> bool:
    account = schemas.get("account")
    # An org that hides Account from this caller may still have them.
    return account is None or any(
        name in ("ispersonaccount", "lastname") or _contact_field_of_person(name) for name in account.fields
    )


def _contact_field_of_person(account_field: str) -> str | None:
    """The Contact field behind a person account's field, as `email` is behind `personemail`."""
    if account_field.endswith("__pc"):
        return account_field.removesuffix("pc") + "c"
    if account_field.startswith("person") and "__" not in account_field:
        return account_field.removeprefix("person")
    return None


def _standard_parts(compound: str) -> Sequence[str]:
    """The fields that a compound field of this name would be made of."""
    if compound == "name":
        return _NAME_PARTS
    if compound.endswith("address"):
        return [compound.removesuffix("address") + part for part in _ADDRESS_PARTS]
    if compound.endswith("__c"):
        return [f"{compound.removesuffix('c')}{part}__s" for part in _ADDRESS_PARTS]
    return ()


def _same_name(first: str, second: str) -> bool:
    """Whether two names are equal, or one is the other with a namespace prefix."""
    if first.endswith(second):
        return first == second or _without_namespace(first) == second
    return second.endswith(first) and first == _without_namespace(second)


def _without_namespace(name: str) -> str:
    # The parts of a custom address, such as Home__Street__s, have one more separator of their own.
    separators = 3 if name.endswith("__s") else 2
    return name.partition("__")[2] if name.count("__") == separators else name
