"""Refuses a write that clears or moves a value of a policy which the caller may not write. No I/O.

The permission to write a new value is checked in `encryption_plan`, where that value's policy is chosen.
"""

from collections.abc import Iterable, Iterator

from cpod.policy import PolicySet, Rule
from cpod.proxy.protect import policy_resolution
from cpod.proxy.protect.encryption_plan import is_marker
from cpod.proxy.protect.write_target import WriteTarget
from cpod.state.permissions import Permissions, access_denied


def check_clears_and_moves(
    targets: Iterable[WriteTarget], policies: PolicySet, permissions: Permissions
) -> None:
    if not permissions.read_only:
        return
    for target in targets:
        if not target.may_overwrite:
            continue
        for rule in _affected_rules(target, policies):
            if rule.policy in permissions.read_only and not rule.forbid:
                raise access_denied("change", rule.object, rule.field)


def _affected_rules(target: WriteTarget, policies: PolicySet) -> Iterator[Rule]:
    """Yields the rules whose stored values the write may clear, replace or move."""
    write, stored = target.write, target.stored
    for name in sorted(policies.fields_of(write.object_name)):
        yield from policy_resolution.rules_moved_between(target, policies, name)
    for field_value in write.field_values:
        name, text = field_value.name.lower(), field_value.text
        if not target.is_found:
            # An update of a record that no query shows could still succeed, and any rule may be its own.
            rules = policies.rules_for(write.object_name, name)
            if text is None or not any(is_marker(text, rule) for rule in rules):
                yield from rules
        elif text is None:
            is_already_empty = name in stored and stored[name] is None
            if not is_already_empty and (rule := policy_resolution.rule_before_write(target, policies, name)):
                yield rule
