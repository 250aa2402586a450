"""A policy's `access` section: the rules that say who may read and write its fields."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_serializer, model_validator

from cpod.files.yamlfile import InvalidValue, StrictModel
from cpod.ids import short_id

ANYONE = "anyone"
MAX_RULES = 1000
ATTRIBUTE_NAME = re.compile(r"[a-z][a-z0-9_-]{0,63}")
# Salesforce vouches for these attributes, so a client token must not be able to assert them.
SALESFORCE_ATTRIBUTES = frozenset({"username", "user_id", "profile"})
RESERVED_ATTRIBUTES = SALESFORCE_ATTRIBUTES | {"customer"}

# Maps each attribute to its allowed values. A caller matches by having an allowed value of every attribute.
AccessRule = Mapping[str, tuple[str, ...]]


def _parse_rules(data: Any) -> Any:
    if data is None or data == ANYONE:
        return None
    if not isinstance(data, list | tuple):
        raise InvalidValue(f"must be `{ANYONE}`, or a list of rules as in [{{role: billing}}]")
    if len(data) > MAX_RULES:
        raise InvalidValue(f"may have at most {MAX_RULES:,} rules")
    for index, rule in enumerate(data):
        if not isinstance(rule, dict) or not rule:
            raise InvalidValue("each rule must name an attribute, as in {role: billing}", index)
    return [
        {name: _parse_values(name, rule[name], index) for name in rule} for index, rule in enumerate(data)
    ]


def _parse_values(name: str, data: Any, index: int) -> tuple[str, ...]:
    if name == "customer":
        raise InvalidValue(
            "is not an attribute. A token's scope is checked against `customer` anyway", index, name
        )
    if not ATTRIBUTE_NAME.fullmatch(name):
        raise InvalidValue("must be up to 64 lower-case letters, digits, dashes and underscores", index, name)
    values = tuple(data) if isinstance(data, list | tuple) else (data,)
    if not values or not all(isinstance(each, str) and each.strip() and len(each) <= 255 for each in values):
        raise InvalidValue("must be text of 1 to 255 characters, or a list of such", index, name)
    if name == "user_id" and not all(map(short_id, values)):
        raise InvalidValue("must be a Salesforce id of 15 or 18 characters", index, name)
    return values


# A caller must match any one of the rules. None lets anyone in, and an empty list nobody.
Rules = Annotated[
    tuple[AccessRule, ...] | None,
    BeforeValidator(
        _parse_rules, json_schema_input_type=Literal["anyone"] | list[dict[str, str | list[str]]]
    ),
]


class Access(StrictModel):
    """Who may read and write the policy's fields, and whether its key is sealed."""

    read: Rules = None
    write: Rules = None
    sealed: bool = False

    @model_validator(mode="before")
    @classmethod
    def _no_blanks(cls, data: Any) -> Any:
        """Refuses a bare `read:` or `write:`, or deleting a list's last rule would let anyone in."""
        if not isinstance(data, dict):
            return data
        for name in ("read", "write"):
            if data.get(name, ANYONE) is None:
                raise InvalidValue(f"is empty. Write [] for nobody, or `{ANYONE}`", name)
        return data

    @model_validator(mode="after")
    def _sealed_readers_need_a_client_token(self) -> Self:
        if not self.sealed:
            return self
        for index, rule in enumerate(self.read or ()):
            if rule.keys() <= SALESFORCE_ATTRIBUTES:
                cause = "a sealed policy's key is held by tokens, so each rule must name a token attribute"
                raise InvalidValue(cause, "read", index)
        return self

    @model_serializer
    def _as_written(self) -> dict[str, Any]:
        rules = {"read": self.read, "write": self.write}
        written = {name: ANYONE if each is None else list(map(dict, each)) for name, each in rules.items()}
        return {**written, "sealed": self.sealed}

    @property
    def is_set(self) -> bool:
        """Whether the section restricts anything."""
        return self.sealed or self.read is not None or self.write is not None

    @property
    def asks_for_profile(self) -> bool:
        """Whether some rule tests the caller's Salesforce profile."""
        return any("profile" in rule for rule in (*(self.read or ()), *(self.write or ())))


def describe_access_rules(rules: tuple[AccessRule, ...] | None) -> str:
    """The rules in words, as in `role 'billing' and region 'eu'; username 'ann'`."""
    if not rules:
        return ANYONE if rules is None else "nobody"
    return "; ".join(
        " and ".join(f"{name} {' or '.join(map(repr, values))}" for name, values in rule.items())
        for rule in rules
    )
