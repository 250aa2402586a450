"""Who may read and write a policy's fields."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_serializer, model_validator

from cpod.ids import short_id
from cpod.yamlfile import Invalid, StrictModel

if TYPE_CHECKING:
    from cpod.policy.model import Policy

ANYONE = "anyone"
MAX_RULES = 1000
ATTRIBUTE_NAME = re.compile(r"[a-z][a-z0-9_-]{0,63}")
# Salesforce vouches for these, so a token must not be able to claim them.
FROM_SALESFORCE = frozenset({"username", "user_id", "profile"})
RESERVED = FROM_SALESFORCE | {"customer"}

# By attribute, the values of which the caller must have one.
AccessRule = Mapping[str, tuple[str, ...]]


def _rules(data: Any) -> Any:
    if data is None or data == ANYONE:
        return None
    if not isinstance(data, list | tuple):
        raise Invalid(f"must be `{ANYONE}`, or a list of rules as in [{{role: billing}}]")
    if len(data) > MAX_RULES:
        raise Invalid(f"may have at most {MAX_RULES:,} rules")
    for place, rule in enumerate(data):
        if not isinstance(rule, dict) or not rule:
            raise Invalid("each rule must name an attribute, as in {role: billing}", place)
    return [{name: _values(name, rule[name], place) for name in rule} for place, rule in enumerate(data)]


def _values(name: str, data: Any, place: int) -> tuple[str, ...]:
    if name == "customer":
        raise Invalid(
            "is not an attribute. A token's scope is checked against `customer` anyway", place, name
        )
    if not ATTRIBUTE_NAME.fullmatch(name):
        raise Invalid("must be up to 64 lower-case letters, digits, dashes and underscores", place, name)
    values = tuple(data) if isinstance(data, list | tuple) else (data,)
    if not values or not all(isinstance(each, str) and each.strip() and len(each) <= 255 for each in values):
        raise Invalid("must be text of 1 to 255 characters, or a list of such", place, name)
    if name == "user_id" and not all(map(short_id, values)):
        raise Invalid("must be a Salesforce id of 15 or 18 characters", place, name)
    return values


# None lets anyone in, and an empty list nobody.
Rules = Annotated[
    tuple[AccessRule, ...] | None,
    BeforeValidator(_rules, json_schema_input_type=Literal["anyone"] | list[dict[str, str | list[str]]]),
]


class Access(StrictModel):
    read: Rules = None
    write: Rules = None
    sealed: bool = False

    @model_validator(mode="before")
    @classmethod
    def _no_blanks(cls, data: Any) -> Any:
        """A list whose last line was deleted must not come to mean everybody."""
        for name in ("read", "write") if isinstance(data, dict) else ():
            if data.get(name, ANYONE) is None:
                raise Invalid(f"is empty. Write [] for nobody, or `{ANYONE}`", name)
        return data

    @model_validator(mode="after")
    def _readers_can_hold_a_key(self) -> Self:
        for place, rule in enumerate(self.read or () if self.sealed else ()):
            if rule.keys() <= FROM_SALESFORCE:
                cause = "a sealed policy's key is held by tokens, so each rule must name a token attribute"
                raise Invalid(cause, "read", place)
        return self

    @model_serializer
    def _as_written(self) -> dict[str, Any]:
        rules = {"read": self.read, "write": self.write}
        spelt = {name: ANYONE if each is None else list(map(dict, each)) for name, each in rules.items()}
        return {**spelt, "sealed": self.sealed}

    @property
    def is_set(self) -> bool:
        return self.sealed or self.read is not None or self.write is not None

    @property
    def asks_for_profile(self) -> bool:
        return any("profile" in rule for rule in (*(self.read or ()), *(self.write or ())))


@dataclass(frozen=True, slots=True)
class Identity:
    """What Salesforce says of a caller, and what its client token says. None matches no rule."""

    username: str | None = None
    user_id: str | None = None
    profile: str | None = None
    attributes: Mapping[str, str] = field(default_factory=dict)
    customer: str | None = None  # The token's scope.

    def has(self, name: str, values: tuple[str, ...]) -> bool:
        if name == "user_id":
            return self.user_id is not None and short_id(self.user_id) in map(short_id, values)
        if name in FROM_SALESFORCE:
            own: str | None = getattr(self, name)
            return own is not None and own.lower() in map(str.lower, values)
        return self.attributes.get(name) in values


def in_scope(customer: str | None, scope: str | None) -> bool:
    """A scope takes in its sub-accounts. A policy of no customer may hold anyone's data, so it is in none."""
    return scope is None or (customer is not None and f"{customer}/".startswith(f"{scope}/"))


def may_read(policy: "Policy", identity: Identity) -> bool:
    return in_scope(policy.customer, identity.customer) and _allows(policy.access.read, identity)


def may_write(policy: "Policy", identity: Identity) -> bool:
    return in_scope(policy.customer, identity.customer) and _allows(policy.access.write, identity)


def token_may_read(policy: "Policy", attributes: Mapping[str, str], customer: str | None) -> bool:
    """Whether such a token satisfies a read rule, for some Salesforce user."""
    rules = policy.access.read
    of_token = rules and tuple({k: v for k, v in rule.items() if k not in FROM_SALESFORCE} for rule in rules)
    return in_scope(policy.customer, customer) and _allows(of_token, Identity(attributes=attributes))


def describe(rules: tuple[AccessRule, ...] | None) -> str:
    if not rules:
        return ANYONE if rules is None else "nobody"
    return "; ".join(
        " and ".join(f"{name} {' or '.join(map(repr, values))}" for name, values in rule.items())
        for rule in rules
    )


def _allows(rules: tuple[AccessRule, ...] | None, identity: Identity) -> bool:
    return rules is None or any(all(identity.has(*test) for test in rule.items()) for rule in rules)
