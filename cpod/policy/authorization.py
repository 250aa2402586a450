"""Whether a caller may read or write a policy's fields, going by its access rules."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from cpod.ids import short_id
from cpod.policy.access import SALESFORCE_ATTRIBUTES, AccessRule
from cpod.policy.customers import belongs_to
from cpod.policy.model import Policy


@dataclass(frozen=True, slots=True)
class CallerIdentity:
    """Who a caller is, according to Salesforce and to the caller's client token.

    An attribute that is None is unknown, and matches no rule.
    """

    username: str | None = None
    user_id: str | None = None
    profile: str | None = None
    attributes: Mapping[str, str] = field(default_factory=dict)  # From the client token.
    customer: str | None = None  # The client token's scope: the one customer whose data it reaches.
    any_spelling: bool = False  # Whether the scope takes in other spellings of that customer.

    def has_any(self, name: str, values: tuple[str, ...]) -> bool:
        """Whether the caller's attribute `name` has one of these values."""
        if name == "user_id":
            return self.user_id is not None and short_id(self.user_id) in map(short_id, values)
        if name in SALESFORCE_ATTRIBUTES:
            own: str | None = getattr(self, name)
            return own is not None and own.lower() in map(str.lower, values)
        return self.attributes.get(name) in values


def _in_scope(policy: Policy, identity: CallerIdentity) -> bool:
    """Whether the scope of the caller's client token reaches this policy.

    A scope includes its sub-accounts, and None includes everything. A policy that names no customer may
    contain anyone's data, so every other scope excludes it.
    """
    if identity.customer is None:
        return True
    if identity.any_spelling:
        return belongs_to(policy.customer, identity.customer)
    return policy.customer is not None and f"{policy.customer}/".startswith(f"{identity.customer}/")


def may_read(policy: Policy, identity: CallerIdentity) -> bool:
    return _in_scope(policy, identity) and _allows(policy.access.read, identity)


def may_write(policy: Policy, identity: CallerIdentity) -> bool:
    return _in_scope(policy, identity) and _allows(policy.access.write, identity)


def client_token_may_read(
    policy: Policy, attributes: Mapping[str, str], customer: str | None, *, any_spelling: bool = False
) -> bool:
    """Whether a client token with these attributes and this scope lets some Salesforce user read."""
    rules = policy.access.read
    client_token_rules = rules and tuple(
        {k: v for k, v in rule.items() if k not in SALESFORCE_ATTRIBUTES} for rule in rules
    )
    identity = CallerIdentity(attributes=attributes, customer=customer, any_spelling=any_spelling)
    return _in_scope(policy, identity) and _allows(client_token_rules, identity)


def _allows(rules: tuple[AccessRule, ...] | None, identity: CallerIdentity) -> bool:
    return rules is None or any(all(identity.has_any(*test) for test in rule.items()) for rule in rules)
