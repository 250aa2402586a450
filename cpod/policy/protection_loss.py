"""Which changes of policy take protection away. No I/O."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from cpod.policy.access import AccessRule, describe_access_rules
from cpod.policy.authorization import CallerIdentity
from cpod.policy.changes import PolicyUpdate
from cpod.policy.model import Policy
from cpod.policy.rule import Rule

_Rules = tuple[AccessRule, ...] | None


@dataclass(slots=True)
class ProtectionLoss:
    """What one policy in force gives up."""

    unseals: bool = False
    loosened: list[str] = field(default_factory=list)  # In its own rules.
    takeovers: list[str] = field(default_factory=list)  # By policies with a `when`.


def find_protection_losses(
    in_force: Mapping[str, Policy], updates: Iterable[PolicyUpdate]
) -> dict[str, ProtectionLoss]:
    """By the name of the live policy that loses something."""
    fallbacks = {rule.origin: rule for each in in_force.values() for rule in each.rules() if not rule.when}
    found: dict[str, ProtectionLoss] = defaultdict(ProtectionLoss)
    for update in updates:
        new = update.policy
        if old := in_force.get(new.name):
            if old.access.sealed and not new.access.sealed:
                found[old.name].unseals = True
            for text in _wider(old, new, ("read", "write")):
                found[old.name].loosened.append(text)
        for rule in (*update.new_rules, *update.widened_rules):
            former = fallbacks.get(rule.origin)
            if former and (lost := list(_weaker(in_force[former.policy], former, new, rule))):
                where = " and ".join(f"{name} is {list(values)}" for name, values in rule.when.items())
                found[former.policy].takeovers.append(
                    f"{new.name} takes {rule.object}.{rule.field} from {former.policy} where {where}: "
                    + ", ".join(lost)
                )
    return dict(found)


def widens(old: _Rules, new: _Rules) -> bool:
    """Whether `new` may let in someone whom `old` keeps out. Each new rule must fit within one old rule."""
    if old is None or new is None:
        return old is not None
    return not all(any(_is_within(rule, other) for other in old) for rule in new)


def _is_within(rule: AccessRule, other: AccessRule) -> bool:
    return all(
        name in rule and all(_having(name, value).has_any(name, allowed) for value in rule[name])
        for name, allowed in other.items()
    )


def _having(name: str, value: str) -> CallerIdentity:
    return CallerIdentity(username=value, user_id=value, profile=value, attributes={name: value})


def _weaker(old: Policy, old_rule: Rule, new: Policy, new_rule: Rule) -> Iterator[str]:
    if old_rule.forbid:
        if not new_rule.forbid:
            yield "no longer forbidden"
        return
    if old.access.sealed and not (new.access.sealed or new_rule.forbid):
        yield "no longer sealed"
    # A forbidden field gets no new values to read, but its old ones can be cleared.
    yield from _wider(old, new, ("write",) if new_rule.forbid else ("read", "write"))


def _wider(old: Policy, new: Policy, names: Iterable[str]) -> Iterator[str]:
    for name in names:
        was, now = getattr(old.access, name), getattr(new.access, name)
        if widens(was, now):
            yield f"{name} by [{describe_access_rules(now)}] in place of [{describe_access_rules(was)}]"
