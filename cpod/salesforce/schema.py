"""What `describe` says about an org. Names ignore case, as they do in Salesforce."""

import dataclasses
from collections.abc import Mapping, Set
from dataclasses import dataclass
from typing import Any, Protocol, Self


@dataclass(frozen=True, slots=True)
class FieldSchema:
    name: str
    type: str
    length: int = 0
    byte_length: int = 0
    writable: bool = True
    has_default: bool = False
    unique: bool = False
    case_sensitive: bool = False
    rich_text: bool = False
    formula: str | None = None
    compound: str | None = None  # The field that repeats this one, such as Name or MailingAddress.
    relationship: str | None = None
    reference_to: tuple[str, ...] = ()

    @classmethod
    def from_describe(cls, field: Mapping[str, Any]) -> Self:
        return cls(
            name=field["name"],
            type=field["type"],
            length=field.get("length") or 0,
            byte_length=field.get("byteLength") or 0,
            writable=bool(field.get("createable", True) or field.get("updateable", True)),
            has_default=bool(field.get("defaultedOnCreate") or field.get("defaultValueFormula"))
            or field.get("defaultValue") is not None,
            unique=bool(field.get("unique")),
            case_sensitive=bool(field.get("caseSensitive")),
            rich_text=bool(field.get("htmlFormatted")),
            formula=field.get("calculatedFormula"),
            compound=field.get("compoundFieldName"),
            relationship=field.get("relationshipName"),
            reference_to=tuple(field.get("referenceTo") or ()),
        )


@dataclass(frozen=True, slots=True)
class ObjectSchema:
    """One object. Every mapping is keyed by lower-case name."""

    name: str
    fields: Mapping[str, FieldSchema]
    parents: Mapping[str, FieldSchema]  # Relationship name to its lookup field.
    children: Mapping[str, str]  # Child relationship name to the child object.
    key_prefix: str | None = None
    # Tells this describe from a later one, without keeping it in memory.
    marker: object = dataclasses.field(default_factory=object, init=False, repr=False, compare=False)
    # What `traces.sources_of_field` has worked out, by field. It goes when this describe does.
    exposure_cache: dict[str, Any] = dataclasses.field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    @classmethod
    def from_describe(cls, describe: Mapping[str, Any]) -> Self:
        fields = [FieldSchema.from_describe(field) for field in describe["fields"]]
        return cls(
            name=describe["name"],
            fields={field.name.lower(): field for field in fields},
            parents={field.relationship.lower(): field for field in fields if field.relationship},
            children={
                child["relationshipName"].lower(): child["childSObject"]
                for child in describe.get("childRelationships") or ()
                if child.get("relationshipName")
            },
            key_prefix=describe.get("keyPrefix"),
        )


class SchemaNeeded(Exception):
    """Asks the caller to describe an object and run the decision again. It keeps I/O out of decisions."""

    def __init__(self, object_name: str) -> None:
        super().__init__(object_name)
        self.object_name = object_name


class Schemas(Protocol):
    def get(self, object_name: str) -> ObjectSchema | None:
        """None if the org shows the caller no such object. Raises SchemaNeeded if that is not yet known."""


class PolicyFields(Protocol):
    """Which fields policies name, whether sealed or forbidden. Arguments and results are lower-case."""

    @property
    def objects(self) -> Set[str]: ...

    @property
    def field_names(self) -> Set[str]:
        """The names of such fields, on any object."""

    def fields_of(self, object_name: str) -> Set[str]: ...
