"""Decides which policy takes each value of a write, given what Salesforce already stores. No I/O."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from cpod.errors import Refusal
from cpod.policy import PolicySet, Rule
from cpod.proxy.protect.inspection import FieldValue, ProtectedWrite
from cpod.salesforce.lookups import canonical_value
from cpod.salesforce.schema import FieldSchema
from cpod.salesforce.values import as_text
from cpod.state.snapshot import PolicySnapshot

Selectors = Mapping[str, str | None]


def given_selectors(covered: ProtectedWrite, policies: PolicySet) -> dict[str, str | None]:
    """The values that a write gives to fields which a `when` tests, other than by a link to a parent."""
    given, selectors = {}, policies.selectors(covered.object_name)
    for name, value in covered.write.fields.items() if selectors else ():
        key = name.lower()
        if key not in selectors:
            continue
        if covered.write.deferred_fields.get(key) is False:
            raise _undecidable(covered, f"{name} comes from a reference. Send its value")
        # The id of a record that this request creates is in no `when` yet.
        given[key] = (
            None if key in covered.write.deferred_fields else _text(value, covered.schema.fields.get(key))
        )
    return given


def links_to_selectors(
    covered: ProtectedWrite, policies: PolicySet
) -> Iterator[tuple[FieldSchema, dict[str, Any]]]:
    """Lookup fields that a `when` tests and that the write sets through a parent's external id."""
    for name, value in covered.write.fields.items():
        lookup = covered.schema.parents.get(name.lower()) if isinstance(value, dict) else None
        if lookup and lookup.name.lower() in policies.selectors(covered.object_name):
            if name.lower() in covered.write.deferred_fields:
                raise _undecidable(covered, f"{name} comes from a reference. Send its value")
            yield lookup, value


def resolve_rules(
    covered: ProtectedWrite,
    view: PolicySnapshot,
    given: Selectors,
    stored: Mapping[str, Any] | None,
    *,
    is_new: bool,
) -> Iterator[tuple[FieldValue, Rule | None]]:
    """Each cell with its rule, which only a null may lack. `stored` is None if the record is not known."""
    policies = view.policies
    selectors = policies.selectors(covered.object_name)
    before = _stored_selectors(covered, policies, stored) if selectors else {}
    after = {**before, **given}
    if not is_new and given:
        _check_move(covered, policies, before, after, stored)
    for cell in covered.field_values:
        name = cell.name.lower()
        if cell.text is not None and selectors:
            _check_selectors_known(covered, policies, name, given, stored, is_new=is_new)
        rule = policies.governing(covered.object_name, name, after)
        if cell.text is not None and rule is None:
            raise Refusal(
                "CPOD_NO_POLICY",
                f"{covered.schema.name}.{cell.field.name} is protected, but no `when` matches this record.",
                fields=[cell.field.name],
            )
        if cell.text is not None and rule and rule.forbid and not view.sends_plaintext(rule):
            raise Refusal(
                "CPOD_FORBIDDEN_FIELD",
                f"The policy {rule.policy} forbids storing {covered.schema.name}.{cell.field.name}.",
                fields=[cell.field.name],
            )
        yield cell, rule


def rule_before_write(
    covered: ProtectedWrite, policies: PolicySet, cell: FieldValue, stored: Mapping[str, Any] | None
) -> Rule | None:
    """The rule of a cell for the record as Salesforce has it, if that can be told."""
    if not stored and policies.selectors(covered.object_name):
        return None
    return policies.governing(
        covered.object_name, cell.name.lower(), _stored_selectors(covered, policies, stored)
    )


def rules_moved_between(
    covered: ProtectedWrite,
    policies: PolicySet,
    name: str,
    given: Selectors,
    stored: Mapping[str, Any] | None,
) -> Sequence[Rule]:
    """The rules that a write takes a field from and to. None if it stays; all, if that cannot be told."""
    if not given:
        return ()
    if stored is None:
        rules = policies.rules_for(covered.object_name, name)
        return rules if any(given.keys() & rule.when.keys() for rule in rules) else ()
    was = _stored_selectors(covered, policies, stored)
    old, new = (policies.governing(covered.object_name, name, each) for each in (was, {**was, **given}))
    return () if old is new else [rule for rule in (old, new) if rule]


def moved_without_value(cell: FieldValue) -> Refusal:
    return Refusal(
        "CPOD_POLICY_CHANGE",
        f"This write moves the record to another policy, but {cell.field.name} holds a mask. Send its value.",
        fields=[cell.field.name],
    )


def check_writes_agree(
    policies: PolicySet,
    given: Mapping[ProtectedWrite, Selectors],
    stored: Mapping[ProtectedWrite, Mapping[str, Any]],
) -> None:
    """Each write is judged by the record as it was before the request, so none may move it under another."""
    outcomes: dict[object, list[str | None]] = {}
    for covered, record in stored.items():
        write, object_name = covered.write, covered.object_name
        if not policies.selectors(object_name):
            continue
        after = {**_stored_selectors(covered, policies, record), **given[covered]}
        rules = (
            policies.governing(object_name, name, after) for name in sorted(policies.fields_of(object_name))
        )
        outcome = [rule.policy if rule else None for rule in rules]
        key = write.match and (write.match.field_name.lower(), write.match.value.lower())
        identity = object_name, record.get("id") or write.record_id or write.created_by or key
        if outcomes.setdefault(identity, outcome) != outcome:
            raise under_two_policies(covered)


def under_two_policies(covered: ProtectedWrite) -> Refusal:
    return Refusal(
        "CPOD_POLICY_CHANGE",
        f"This request writes one {covered.schema.name} under two policies. Move it first.",
    )


def _stored_selectors(
    covered: ProtectedWrite, policies: PolicySet, stored: Mapping[str, Any] | None
) -> Selectors:
    return {
        name: _text((stored or {}).get(name), covered.schema.fields.get(name))
        for name in policies.selectors(covered.object_name)
    }


def _check_selectors_known(
    covered: ProtectedWrite,
    policies: PolicySet,
    name: str,
    given: Selectors,
    stored: Mapping[str, Any] | None,
    *,
    is_new: bool,
) -> None:
    for selector in policies.selectors(covered.object_name) - given.keys():
        field = covered.schema.fields.get(selector)
        is_known = field and (not field.has_default and field.writable if is_new else stored is not None)
        if not is_known and any(
            selector in rule.when for rule in policies.kinds_of_rule(covered.object_name, name)
        ):
            raise _undecidable(covered, f"that depends on {field.name if field else selector}. Send it too")


def _check_move(
    covered: ProtectedWrite,
    policies: PolicySet,
    before: Selectors,
    after: Selectors,
    stored: Mapping[str, Any] | None,
) -> None:
    """Values left behind would die with the old customer's key and outlive the new one's."""
    # The key of an upsert goes up as the token that the record already has.
    written = {cell.name.lower() for cell in covered.field_values if cell is not covered.upsert_key}
    for name in sorted(policies.fields_of(covered.object_name) - written):
        old, new = (policies.governing(covered.object_name, name, values) for values in (before, after))
        if stored is None:
            moves = any(
                rule.when and not rule.forbid for rule in policies.kinds_of_rule(covered.object_name, name)
            )
        else:
            # A field that the caller cannot see may hold a value too.
            is_set = stored.get(name) is not None or name not in covered.schema.fields
            moves = is_set and old is not None and not old.forbid and old.policy != (new and new.policy)
        if moves and covered.upsert_key and covered.upsert_key.name.lower() == name:
            message = f"An upsert by {covered.upsert_key.field.name} cannot move a record to another policy. Use its id."
            raise Refusal("CPOD_POLICY_CHANGE", message)
        if moves:
            field = covered.schema.fields.get(name)
            raise Refusal(
                "CPOD_POLICY_CHANGE",
                f"This write may move the record to another policy. Send {field.name if field else name} and "
                "its other protected fields with it, so that they move too.",
            )


def _text(value: Any, field: FieldSchema | None) -> str | None:
    text = as_text(value, field.name if field else "A field")
    return canonical_value(text, field) if text and field else text


def _undecidable(covered: ProtectedWrite, cause: str) -> Refusal:
    return Refusal(
        "CPOD_NO_POLICY", f"cpod cannot tell which policy governs this {covered.schema.name}: {cause}."
    )
