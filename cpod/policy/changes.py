"""What applying a policy changes. A file can add protection, but leaving something out takes none away."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

from cpod.files.yamlfile import InvalidValue
from cpod.policy.access import Access, describe_access_rules
from cpod.policy.model import MAX_COMBINATIONS, FieldPolicy, ObjectPolicy, Policy
from cpod.policy.rule import Rule, comparable_value

Value = TypeVar("Value")


@dataclass(frozen=True, slots=True)
class SettingChange:
    kind: Literal["added", "changed", "kept"]
    subject: str
    detail: str


@dataclass(frozen=True, slots=True)
class PolicyUpdate:
    policy: Policy  # As it will be in force, with whatever was kept.
    is_new: bool
    changes: Sequence[SettingChange]
    new_rules: Sequence[Rule]  # For fields that the policy did not name before.
    widened_rules: Sequence[Rule]  # For fields that it did name, whose `when` gained a value.

    @property
    def has_effect(self) -> bool:
        return any(change.kind != "kept" for change in self.changes)

    @property
    def changes_contract(self) -> bool:
        return any(change.subject in ("expires", "wait") for change in self.changes)


def describe_rule(rule: Rule) -> str:
    if rule.forbid:
        return "forbidden"
    options = [
        "encrypted",
        "search" if rule.search else None,
        f"mask {rule.mask}" if rule.mask else None,
        f"when deleted {rule.when_deleted!r}" if rule.when_deleted else None,
    ]
    return ", ".join(filter(None, options))


def plan_update(current: Policy | None, wanted: Policy) -> PolicyUpdate:
    """Raises Invalid, with a path into `wanted`, for a change that cannot be made safely."""
    policy, kept = (wanted, []) if current is None else _merge(current, wanted)
    before = {rule.origin: rule for rule in current.rules()} if current else {}
    changes = [] if current else [SettingChange("added", "key", str(policy.key))]
    if current and policy.key != current.key:
        changes.append(_change("key", str(current.key), f"{policy.key}, from the next `cpod rotate`"))
    for name in ("customer", "expires", "wait", "on_delete"):
        was = getattr(current, name) if current else Policy.model_fields[name].default
        if getattr(policy, name) != was:
            changes.append(_change(name, was if current else None, getattr(policy, name) or "none"))
    had = _access_texts(current.access if current else Access())
    for name, text in _access_texts(policy.access).items():
        if text != had[name]:
            changes.append(_change(f"access {name}", had[name] if current else None, text))
    widened = set()
    for object_name, entry in policy.objects.items():
        old = _lookup(current.objects, object_name) if current else None
        for name, values in entry.when.items():
            if added := _without(values, _lookup(old.when, name) or () if old else ()):
                changes.append(SettingChange("added", f"{object_name} when {name}", ", ".join(added)))
                widened.add(object_name)
    new_rules, widened_rules = [], []
    for rule in policy.rules():
        old_rule = before.get(rule.origin)
        old_text = describe_rule(old_rule) if old_rule else None
        if old_text != describe_rule(rule):
            changes.append(_change(f"{rule.object}.{rule.field}", old_text, describe_rule(rule)))
        if old_rule is None:
            new_rules.append(rule)
        elif rule.object in widened:
            widened_rules.append(rule)
    return PolicyUpdate(policy, current is None, changes + kept, new_rules, widened_rules)


def _change(subject: str, old: str | None, new: str) -> SettingChange:
    return (
        SettingChange("added", subject, new)
        if old is None
        else SettingChange("changed", subject, f"{new} (was {old})")
    )


def _merge(current: Policy, wanted: Policy) -> tuple[Policy, list[SettingChange]]:
    objects = dict(wanted.objects)
    kept: list[SettingChange] = []
    for old_name, old in current.objects.items():
        name = _spelling(objects, old_name)
        new = objects.get(name, old.model_copy(update={"fields": {}}))
        when, fields = dict(new.when), dict(new.fields)
        kept.extend(_keep_values(name, old, when))
        kept.extend(_keep_fields(name, old, fields))
        try:
            objects[name] = ObjectPolicy(when=when, fields=fields)
        except ValueError:
            cause = f"with the values already in force, `when` would pass {MAX_COMBINATIONS:,} combinations."
            raise InvalidValue(cause, "objects", name, "when") from None
    access = _keep_access(current.access, wanted.access)
    for name, text in _access_texts(access).items():
        if getattr(access, name) != getattr(wanted.access, name):
            kept.append(SettingChange("kept", f"access {name}", f"not in the file, still {text}"))
    customer = wanted.customer if "customer" in wanted.model_fields_set else current.customer
    if customer != wanted.customer:
        kept.append(SettingChange("kept", "customer", f"not in the file, still {customer}"))
    return wanted.model_copy(update={"objects": objects, "access": access, "customer": customer}), kept


def _access_texts(access: Access) -> dict[str, str]:
    sealed = "true" if access.sealed else "false"
    return {
        "read": describe_access_rules(access.read),
        "write": describe_access_rules(access.write),
        "sealed": sealed,
    }


def _keep_access(old: Access, new: Access) -> Access:
    try:
        return Access.model_validate(
            old.model_dump()
            | {name: value for name, value in new.model_dump().items() if name in new.model_fields_set}
        )
    except ValueError:
        cause = "what the file leaves out stays in force, and each read rule of a sealed policy must name a "
        raise InvalidValue(cause + "token attribute. Write both `read` and `sealed`.", "access") from None


def _keep_values(
    object_name: str, old: ObjectPolicy, when: dict[str, tuple[str, ...]]
) -> Iterator[SettingChange]:
    path = ("objects", object_name, "when")
    if {name.lower() for name in when} != {name.lower() for name in old.when}:
        raise InvalidValue(
            f"the policy in force tests {' and '.join(old.when) or 'no field'} of {object_name}. Other "
            "fields would move records between policies, away from the key that their data is under. "
            "Put `when` back as it was; it can only gain values.",
            *path,
        )
    shrunk, grown = set(), set()
    for old_name, old_values in old.when.items():
        name = _spelling(when, old_name)
        if _without(when[name], old_values):
            grown.add(name)
        if missing := _without(old_values, when[name]):
            shrunk.add(name)
            when[name] += missing
            yield SettingChange("kept", f"{object_name} when {name}", f"{', '.join(missing)} still in force")
    if shrunk and grown and len(shrunk | grown) > 1:
        raise InvalidValue(
            "values left out of `when` stay in force, and with the new ones they would match records that "
            "neither version names. List the old values too.",
            *path,
        )


def _keep_fields(
    object_name: str, old: ObjectPolicy, fields: dict[str, FieldPolicy]
) -> Iterator[SettingChange]:
    for old_name, options in old.fields.items():
        name = _spelling(fields, old_name)
        if name in fields:
            fields[name] = _remember_masks(options, fields[name])
        if name not in fields:
            detail = f"not in the file, still {'forbidden' if options.forbid else 'encrypted'}"
        elif options.forbid and not fields[name].forbid:
            detail = "`forbid` is not in the file, still forbidden"
        else:
            continue
        fields[name] = options
        yield SettingChange("kept", f"{object_name}.{name}", detail)


def _remember_masks(old: FieldPolicy, new: FieldPolicy) -> FieldPolicy:
    """A client may still hold a mask that it read before the change, and write it back."""
    masks = dict.fromkeys((*new.former_masks, *old.former_masks, old.mask))
    return new.model_copy(update={"former_masks": tuple(mask for mask in masks if mask and mask != new.mask)})


def _spelling(names: Iterable[str], name: str) -> str:
    return next((other for other in names if other.lower() == name.lower()), name)


def _lookup(mapping: Mapping[str, Value], name: str) -> Value | None:
    return mapping.get(_spelling(mapping, name))


def _without(values: Iterable[str], others: Iterable[str]) -> tuple[str, ...]:
    known = set(map(comparable_value, others))
    return tuple(value for value in values if comparable_value(value) not in known)
