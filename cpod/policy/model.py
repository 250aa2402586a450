"""The policy, as it is written in YAML and stored in the catalog.

The docstrings of the models appear in policy.schema.json, where editors show them to people who write
policies.
"""

import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

from cpod.errors import CpodError
from cpod.files.yamlfile import InvalidValue, StrictModel
from cpod.ids import short_id
from cpod.policy.access import Access
from cpod.policy.rule import Mask, Rule
from cpod.policy.standard_fields import why_unprotectable
from cpod.policy.times import DEFAULT_WAIT, contract_end, parse_duration

FORMAT_VERSION = 1
MAX_FRAGMENTS = 16
MAX_SELECTORS = 4
MAX_COMBINATIONS = 10_000
MAX_PERSON_FIELDS = 8


def _must_match(pattern: str, cause: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(cause)
        return text

    return AfterValidator(check)


def _must_parse_with(parse: Callable[[str], object]) -> AfterValidator:
    def check(text: str) -> str:
        parse(text)
        return text.strip()

    return AfterValidator(check)


def _parse_when_values(data: Any) -> Any:
    values = data if isinstance(data, list | tuple) else [data]
    for index, value in enumerate(values):
        if not isinstance(value, str) or not value.strip() or len(value) > 255:
            raise InvalidValue("each value must be text of 1 to 255 characters, and not null", index)
        # With either mistake below no record would match, and the customer's data would go to another policy.
        if value[0] in "\u201c\u201d\u201e\u2018\u2019":
            raise InvalidValue('starts with a typographic quote. Use a straight one (")', index)
        parts = re.findall(r"[^\s,;]+", value)
        if parts != [value.strip()] and parts and all(short_id(part) and "0" in part for part in parts):
            raise InvalidValue("write several ids as a list: [first, second]", index)
    return values


def _refuse_repeats(names: Iterable[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        if first := seen.get(name.lower()):
            raise InvalidValue(f"duplicate of `{first}`. Salesforce ignores the case of names", name)
        seen[name.lower()] = name


ApiName = Annotated[
    str,
    _must_match(
        r"[A-Za-z][A-Za-z0-9_]{0,79}",
        "is not an API name. Use a name such as CardNumber__c, not a label or a path",
    ),
]
PolicyName = Annotated[
    str,
    _must_match(
        r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}",
        "must be up to 100 letters, digits, dots, dashes and underscores, and start with a letter or digit",
    ),
]
Customer = Annotated[
    str,
    Field(max_length=255),
    _must_match(
        r"(?!.*[\x00-\x1f\x7f-\x9f])[^/\s]([^/\n]*[^/\s])?(/[^/\s]([^/\n]*[^/\s])?)*",
        "must be a name, or names joined by / without spaces around it, as in acme/emea",
    ),
]
DeletedText = Annotated[str, Field(min_length=1, max_length=255)]
WhenValues = Annotated[
    tuple[str, ...],
    Field(min_length=1),
    BeforeValidator(_parse_when_values, json_schema_input_type=str | list[str]),
]


class Fragments(StrictModel):
    """How the policy's key is split: into n fragments, of which any k recover it."""

    k: int = Field(ge=2, le=MAX_FRAGMENTS)
    n: int = Field(ge=2, le=MAX_FRAGMENTS)

    @model_validator(mode="after")
    def _k_within_n(self) -> Self:
        if self.k > self.n:
            raise InvalidValue(f"cannot need {self.k} fragments of only {self.n}. k must be at most n", "k")
        return self


class KeySettings(StrictModel):
    """How the policy's key is made and stored."""

    fragments: Fragments = Fragments(k=3, n=5)
    algorithm: Annotated[
        Literal["rsa-3072", "rsa-3072+ml-kem-768"],
        BeforeValidator(lambda name: name.lower() if isinstance(name, str) else name),
    ] = "rsa-3072"
    keys_per_wrap: int = Field(default=1024, ge=1, le=1024)

    def __str__(self) -> str:
        fragments = f"{self.fragments.k} of {self.fragments.n} fragments"
        return f"{self.algorithm}, {fragments}, keys_per_wrap {self.keys_per_wrap}"


class FieldPolicy(StrictModel):
    """The options of one protected field. With none, the field is encrypted."""

    forbid: bool = False
    search: bool = False
    mask: Mask | None = None
    former_masks: tuple[Mask, ...] = ()
    when_deleted: DeletedText | None = None

    @model_validator(mode="after")
    def _forbid_stands_alone(self) -> Self:
        if self.forbid and (self.search or self.mask or self.when_deleted):
            raise ValueError("a forbidden field is never stored, so it takes no search, mask or when_deleted")
        return self

    @property
    def overrides_when_deleted(self) -> bool:
        """Whether the field sets its own `when_deleted`. Null counts, and overrides the policy's text too."""
        return "when_deleted" in self.model_fields_set

    @model_serializer(mode="wrap")
    def _omit_inherited(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        data: dict[str, Any] = serialize(self)
        if not self.overrides_when_deleted:
            del data["when_deleted"]
        return data


_Options = dict[ApiName, FieldPolicy | None]


class ObjectPolicy(StrictModel):
    """The protected fields of one object, and the records to which the policy applies."""

    when: Mapping[ApiName, WhenValues] = Field(default_factory=dict)
    # Fields that identify a person, or lookups to an object that has one. Only a describe tells which.
    person: tuple[ApiName, ...] = ()
    fields: Mapping[ApiName, FieldPolicy] = Field(min_length=1)

    @field_validator("person", mode="before", json_schema_input_type=ApiName | list[ApiName] | None)
    @classmethod
    def _name_or_list(cls, data: Any) -> Any:
        names = [] if data is None else [data] if isinstance(data, str) else data
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise ValueError("must be a field, as in Email, or a list, as in [ContactId, SuppliedEmail]")
        if len(names) > MAX_PERSON_FIELDS:
            raise ValueError(f"may name at most {MAX_PERSON_FIELDS} fields")
        _refuse_repeats(names)
        return names

    @field_validator("fields", mode="before", json_schema_input_type=_Options | list[ApiName | _Options])
    @classmethod
    def _list_or_mapping(cls, data: Any) -> Any:
        if not isinstance(data, list | dict):
            raise ValueError("must be a list, as in [Email, Phone], or a mapping of field to options")
        entries: list[tuple[str, Any]] = []
        for index, item in enumerate(data if isinstance(data, list) else [data]):
            if not isinstance(item, str | dict):
                raise InvalidValue("each entry must be the name of a field", index)
            entries.extend(item.items() if isinstance(item, dict) else [(item, None)])
        _refuse_repeats(name for name, _ in entries)
        return {name: {} if options is None else options for name, options in entries}

    @model_validator(mode="after")
    def _usable_when(self) -> Self:
        protected = {name.lower() for name in self.fields}
        for name in self.when:
            if name.lower() in protected:
                raise InvalidValue("a field that `when` tests cannot itself be protected", "when", name)
            if name.lower() == "id":
                raise InvalidValue("a new record has no Id yet, so `when` cannot test it", "when", name)
        if len(self.when) > MAX_SELECTORS:
            raise InvalidValue(f"may test at most {MAX_SELECTORS} fields", "when")
        if math.prod(map(len, self.when.values())) > MAX_COMBINATIONS:
            raise InvalidValue(f"may list at most {MAX_COMBINATIONS:,} combinations of values", "when")
        return self

    @field_validator("when")
    @classmethod
    def _distinct_selectors(cls, when: Mapping[str, tuple[str, ...]]) -> Mapping[str, tuple[str, ...]]:
        _refuse_repeats(when)
        return when

    @model_serializer(mode="wrap")
    def _omit_empty_person(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        # A stored policy without `person` must serialise to the bytes that were hashed and signed.
        data: dict[str, Any] = serialize(self)
        if not self.person:
            data.pop("person", None)
        return data


class Policy(StrictModel):
    """A named set of fields that are encrypted under one key, and deleted by destroying that key."""

    name: PolicyName = Field(alias="policy")
    customer: Customer | None = None
    expires: Annotated[str, _must_parse_with(contract_end)] | None = None
    wait: Annotated[str, _must_parse_with(parse_duration)] = DEFAULT_WAIT  # From suspension to destruction.
    on_delete: Literal["keep", "erase"] = "keep"
    key: KeySettings = KeySettings()
    when_deleted: DeletedText | None = None
    objects: Mapping[ApiName, ObjectPolicy] = Field(min_length=1)
    access: Access = Access()

    @field_validator("objects")
    @classmethod
    def _protectable_fields(cls, objects: Mapping[str, ObjectPolicy]) -> Mapping[str, ObjectPolicy]:
        _refuse_repeats(objects)
        for object_name, entry in objects.items():
            for field, options in entry.fields.items():
                if cause := why_unprotectable(object_name, field, forbid=options.forbid):
                    raise InvalidValue(cause, object_name, "fields", field)
        return objects

    def rules(self) -> Iterator[Rule]:
        """One rule for each field that the policy names, with the policy's defaults filled in."""
        for object_name, entry in self.objects.items():
            when = MappingProxyType({name.lower(): values for name, values in entry.when.items()})
            for field, options in entry.fields.items():
                when_deleted = options.when_deleted if options.overrides_when_deleted else self.when_deleted
                yield Rule(
                    policy=self.name,
                    object=object_name,
                    field=field,
                    origin=f"{object_name}.{field}".lower(),
                    when=when,
                    forbid=options.forbid,
                    search=options.search,
                    when_deleted=when_deleted,
                    mask=options.mask,
                    former_masks=options.former_masks,
                )

    def to_json(self) -> str:
        """The form in which the catalog stores the policy.

        Defaults are written out, so that a release with other defaults leaves a stored policy as it is.
        """
        return json.dumps({"version": FORMAT_VERSION, **self.model_dump(mode="json", by_alias=True)})

    @classmethod
    def from_json(cls, text: str) -> Self:
        """Reads what `to_json` wrote."""
        try:
            data = json.loads(text)
            if isinstance(data, dict) and data.pop("version", None) != FORMAT_VERSION:
                raise CpodError("A policy in the catalog was written by a newer cpod. Upgrade this one.")
            return cls.model_validate(data)
        except ValueError:
            raise CpodError("A policy in the catalog is damaged. Restore the catalog.") from None
