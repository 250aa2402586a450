"""Works out what applying a policy file changes.

A file can add protection, but leaving something out takes none away: objects, fields, `when` values,
`person`, access rules and the customer stay in force when the file omits them, and are reported as "kept".
"""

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
    """One line of the difference between the policy in force and the one in a file."""

    kind: Literal["added", "changed", "kept"]
    subject: str
    detail: str


@dataclass(frozen=True, slots=True)
class PolicyUpdate:
    """The effect of applying one policy: what will be in force, and how that differs from before."""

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
        """Whether `expires` or `wait` changes, which together set when the key is destroyed."""
        return any(change.subject in ("expires", "wait") for change in self.changes)


def describe_rule(rule: Rule) -> str:
    """What a rule does to its field, in words, as in `encrypted, search, mask last4`."""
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
    """Merges the policy in a file with the one in force, which is None for a new policy.

    Raises InvalidValue, with a path into `wanted`, for a change that cannot be made safely.
    """
    policy, kept = (wanted, []) if current is None else _merge(current, wanted)
    old_rules = {rule.origin: rule for rule in current.rules()} if current else {}
    added_values = list(_added_when_values(current, policy))
    widened_objects = {object_name for object_name, _, _ in added_values}
    changes = [
        *_setting_changes(current, policy),
        *_access_changes(current, policy),
        *(
            SettingChange("added", f"{object_name} when {selector}", ", ".join(values))
            for object_name, selector, values in added_values
        ),
        *_person_changes(current, policy),
        *_rule_changes(old_rules, policy),
        *kept,
    ]
    new_rules = [rule for rule in policy.rules() if rule.origin not in old_rules]
    widened_rules = [
        rule for rule in policy.rules() if rule.origin in old_rules and rule.object in widened_objects
    ]
    return PolicyUpdate(policy, current is None, changes, new_rules, widened_rules)


def _setting_changes(current: Policy | None, policy: Policy) -> Iterator[SettingChange]:
    """Changes to the top-level settings. For a new policy, its key and whatever is not a default."""
    if current is None:
        yield SettingChange("added", "key", str(policy.key))
    elif policy.key != current.key:
        yield _change("key", str(current.key), f"{policy.key}, from the next `cpod rotate`")
    for name in ("customer", "expires", "wait", "on_delete"):
        old = getattr(current, name) if current else Policy.model_fields[name].default
        if getattr(policy, name) != old:
            yield _change(name, old if current else None, getattr(policy, name) or "none")


def _access_changes(current: Policy | None, policy: Policy) -> Iterator[SettingChange]:
    old = _access_texts(current.access if current else Access())
    for name, text in _access_texts(policy.access).items():
        if text != old[name]:
            yield _change(f"access {name}", old[name] if current else None, text)


def _added_when_values(current: Policy | None, policy: Policy) -> Iterator[tuple[str, str, tuple[str, ...]]]:
    """The object, the selector and the new values, for each list in a `when` that gains some."""
    for object_name, entry in policy.objects.items():
        old = _get_ignoring_case(current.objects, object_name) if current else None
        for selector, values in entry.when.items():
            old_values = _get_ignoring_case(old.when, selector) if old else None
            if added := _without(values, old_values or ()):
                yield object_name, selector, added


def _person_changes(current: Policy | None, policy: Policy) -> Iterator[SettingChange]:
    for object_name, entry in policy.objects.items():
        old = _get_ignoring_case(current.objects, object_name) if current else None
        old_names = old.person if old else ()
        if set(map(str.lower, entry.person)) != set(map(str.lower, old_names)):
            text = ", ".join(entry.person) or "none"
            yield _change(f"{object_name} person", ", ".join(old_names) or None, text)


def _rule_changes(old_rules: Mapping[str, Rule], policy: Policy) -> Iterator[SettingChange]:
    for rule in policy.rules():
        old_rule = old_rules.get(rule.origin)
        old_text = describe_rule(old_rule) if old_rule else None
        if old_text != describe_rule(rule):
            yield _change(f"{rule.object}.{rule.field}", old_text, describe_rule(rule))


def _change(subject: str, old: str | None, new: str) -> SettingChange:
    if old is None:
        return SettingChange("added", subject, new)
    return SettingChange("changed", subject, f"{new} (was {old})")


def _merge(current: Policy, wanted: Policy) -> tuple[Policy, list[SettingChange]]:
    """`wanted` with all that it leaves out of `current` put back, and a line for each thing put back."""
    objects = dict(wanted.objects)
    kept: list[SettingChange] = []
    for old_name, old in current.objects.items():
        name = _spelling_in(objects, old_name)
        new = objects.get(name, old.model_copy(update={"fields": {}}))
        when, fields = dict(new.when), dict(new.fields)
        kept.extend(_keep_when_values(name, old, when))
        kept.extend(_keep_fields(name, old, fields))
        # Without it, erasing a person would pass over this object, so only `person: []` takes it away.
        person = new.person if name in objects and "person" in new.model_fields_set else old.person
        if person and (name not in objects or person != new.person):
            detail = f"not in the file, still {', '.join(person)}"
            kept.append(SettingChange("kept", f"{name} person", detail))
        try:
            objects[name] = ObjectPolicy(when=when, person=person, fields=fields)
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
    """The access settings that the file gives, with those in force for the ones that it omits."""
    try:
        return Access.model_validate(
            old.model_dump()
            | {name: value for name, value in new.model_dump().items() if name in new.model_fields_set}
        )
    except ValueError:
        cause = "what the file leaves out stays in force, and each read rule of a sealed policy must name a "
        raise InvalidValue(cause + "token attribute. Write both `read` and `sealed`.", "access") from None


def _keep_when_values(
    object_name: str, old: ObjectPolicy, when: dict[str, tuple[str, ...]]
) -> Iterator[SettingChange]:
    """Adds to `when` the values in force that it omits, and yields a line for each selector."""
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
        name = _spelling_in(when, old_name)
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
    """Adds to `fields` each field or `forbid` in force that it omits, and yields a line for each."""
    for old_name, options in old.fields.items():
        name = _spelling_in(fields, old_name)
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
    """`new`, with the masks that the field had before listed in `former_masks`.

    A client may have read a masked value before the change and write it back afterwards. cpod must still
    recognise it as a mask, or it would overwrite the real value.
    """
    masks = dict.fromkeys((*new.former_masks, *old.former_masks, old.mask))
    return new.model_copy(update={"former_masks": tuple(mask for mask in masks if mask and mask != new.mask)})


def _spelling_in(names: Iterable[str], name: str) -> str:
    """`name` as `names` spells it, ignoring case, or unchanged if it is not among them."""
    return next((other for other in names if other.lower() == name.lower()), name)


def _get_ignoring_case(mapping: Mapping[str, Value], name: str) -> Value | None:
    return mapping.get(_spelling_in(mapping, name))


def _without(values: Iterable[str], others: Iterable[str]) -> tuple[str, ...]:
    known = set(map(comparable_value, others))
    return tuple(value for value in values if comparable_value(value) not in known)
