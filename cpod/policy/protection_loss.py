"""Finds the changes of policy that take protection away, and so may need operators' approval. No I/O."""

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
    """The protection that one policy in force gives up, in words for those who must approve it."""

    unseals: bool = False  # `sealed` goes from true to false.
    loosened: list[str] = field(default_factory=list)  # Its own access rules that let more callers in.
    takeovers: list[str] = field(default_factory=list)  # Records that go to a weaker policy's `when`.


def find_protection_losses(
    in_force: Mapping[str, Policy], updates: Iterable[PolicyUpdate]
) -> dict[str, ProtectionLoss]:
    """What the updates take away, by the name of the live policy that loses it.

    A policy loses protection when its own access section is loosened, or when it is a field's fallback and a
    weaker policy's `when` takes over some of its records.
    """
    fallbacks = {rule.origin: rule for each in in_force.values() for rule in each.rules() if not rule.when}
    found: dict[str, ProtectionLoss] = defaultdict(ProtectionLoss)
    for update in updates:
        new = update.policy
        if old := in_force.get(new.name):
            if old.access.sealed and not new.access.sealed:
                found[old.name].unseals = True
            for text in _widened_access(old, new, ("read", "write")):
                found[old.name].loosened.append(text)
        for rule in (*update.new_rules, *update.widened_rules):
            former = fallbacks.get(rule.origin)
            if former and (lost := list(_lost_in_takeover(in_force[former.policy], former, new, rule))):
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
    """Whether every caller who matches `rule` also matches `other`."""
    return all(
        name in rule and all(_caller_with(name, value).has_any(name, allowed) for value in rule[name])
        for name, allowed in other.items()
    )


def _caller_with(name: str, value: str) -> CallerIdentity:
    """A caller whose attribute `name` has this value, so that values compare as they do for requests."""
    return CallerIdentity(username=value, user_id=value, profile=value, attributes={name: value})


def _lost_in_takeover(old: Policy, old_rule: Rule, new: Policy, new_rule: Rule) -> Iterator[str]:
    """The ways in which a field is less protected under `new_rule` than under `old_rule`."""
    if old_rule.forbid:
        if not new_rule.forbid:
            yield "no longer forbidden"
        return
    if old.access.sealed and not (new.access.sealed or new_rule.forbid):
        yield "no longer sealed"
    # A forbidden field gets no new values to read, but its old ones can be cleared.
    yield from _widened_access(old, new, ("write",) if new_rule.forbid else ("read", "write"))


def _widened_access(old: Policy, new: Policy, names: Iterable[str]) -> Iterator[str]:
    for name in names:
        old_rules, new_rules = getattr(old.access, name), getattr(new.access, name)
        if widens(old_rules, new_rules):
            old_text, new_text = describe_access_rules(old_rules), describe_access_rules(new_rules)
            yield f"{name} by [{new_text}] in place of [{old_text}]"
