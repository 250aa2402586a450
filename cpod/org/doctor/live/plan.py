"""Chooses the records that the live check writes, and makes up their values. It reads only describes."""

import zlib
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from cpod.crypto.tokens import REFERENCE_LENGTH
from cpod.errors import CpodError
from cpod.org.doctor.live.effects import Effect, Outcome, Step
from cpod.org.metadata import Json, OrgMetadata
from cpod.policy import Rule
from cpod.policy.rule import comparable_value
from cpod.salesforce.schema import FieldSchema
from cpod.salesforce.values import why_unfit_for_token
from cpod.state.snapshot import PolicySnapshot

# Beyond this many policies of one object, another is tried only for a field that none of those has.
POLICIES_PER_OBJECT = 3
TEXT_TYPES = ("string", "textarea")
_NUMBER_TYPES = ("int", "long", "double", "currency", "percent")
# The longest values whose tokens fit in a field of so many characters.
_LONGEST_IN_PLACE = ((217, 128), (153, 80), (89, 32))


@dataclass(frozen=True, slots=True)
class Trial:
    """One kind of record to write: what puts it under its policies, and the fields to try."""

    object: str  # As describe spells it, like the names below.
    selectors: Mapping[str, Any] = field(repr=False)
    rules: Mapping[str, Rule]  # By field.


@dataclass(slots=True)
class LivePlan:
    """What the live check will do."""

    given: Mapping[str, Mapping[str, Any]] = field(repr=False)  # The user's values, by object and field.
    trials: list[Trial] = field(default_factory=list)
    untried: list[Outcome] = field(default_factory=list)  # The fields that no trial has, each with the cause.


def plan_trials(
    snapshot: PolicySnapshot, metadata: OrgMetadata, given: Mapping[str, str], locked: Set[str]
) -> LivePlan:
    """Plans trials for every field that a live policy encrypts. `locked` has the names of locked policies."""
    plan = LivePlan(_parse_given(snapshot, metadata, given))
    by_object: dict[str, list[Rule]] = {}
    for _, loaded in sorted(snapshot.by_name.items()):
        for rule in () if loaded.is_ended else loaded.policy.rules():
            is_released = snapshot.sends_plaintext(rule) or (rule.policy, rule.origin) in snapshot.released
            if not (rule.forbid or is_released):
                by_object.setdefault(rule.object.lower(), []).append(rule)
    if not by_object:
        raise CpodError("No policy in force encrypts a field, so there is nothing to try. Apply one first.")
    for _, rules in sorted(by_object.items()):
        causes = {rule: _why_untried(rule, snapshot, metadata, locked) for rule in rules}
        trials = list(_choose_trials([rule for rule in rules if not causes[rule]], snapshot, metadata, plan))
        plan.trials += trials
        seen = {rule.origin for trial in trials for rule in trial.rules.values()}
        for rule in rules:
            if rule.origin not in seen:
                seen.add(rule.origin)
                cause = causes[rule] or "No new record would meet its policy's `when`."
                plan.untried.append(
                    Outcome(rule.object, rule.field, Step.PLAN, Effect.NOT_CHECKED, cause=cause)
                )
    return plan


def why_unwritable(object_name: str, metadata: OrgMetadata) -> str | None:
    """Why this user could not create a record of the object and be sure to remove it, or None."""
    if (schema := metadata.get(object_name)) is None:
        return f"The org does not show this user {object_name}."
    described = metadata.describe(object_name)
    for key, verb in (("createable", "create"), ("queryable", "query"), ("deletable", "delete")):
        if not described[key]:
            return f"This user cannot {verb} records of {schema.name}."
    if not {"createddate", "createdbyid"} <= schema.fields.keys():
        return f"{schema.name} does not say who created a record, so one could be lost track of."
    return None


def fields_by_name(object_name: str, metadata: OrgMetadata) -> dict[str, Json]:
    return {each["name"]: each for each in metadata.describe(object_name)["fields"]}


def is_required(described: Json) -> bool:
    """Whether a create must give the field a value."""
    is_optional = (
        described["nillable"] or described.get("defaultedOnCreate") or described["type"] == "boolean"
    )
    return described["createable"] and not is_optional


def made_up_value(described: Json, mark: str, *, is_long: bool = False) -> Any:
    """A value that the field accepts, with the mark in it where there is room. None if there is no such.

    A long one makes as long a token as the field can store, so that a trigger's cut shows.
    """
    kind, length = described["type"], described.get("length") or 0
    if kind in (*TEXT_TYPES, "phone", "encryptedstring", "combobox"):
        longest = next((size for room, size in _LONGEST_IN_PLACE if length >= room), 0)
        return (mark.ljust(longest, "x") if is_long else mark)[-length:]
    if kind in ("picklist", "multipicklist"):
        choices = [each for each in described.get("picklistValues") or () if each["active"]]
        return max(choices, key=lambda each: bool(each.get("defaultValue")))["value"] if choices else None
    if kind in _NUMBER_TYPES and described.get("unique"):
        digits = described.get("digits") or described["precision"] - described["scale"]
        return zlib.crc32(mark.encode()) % 10 ** min(digits, 9)
    now = datetime.now(UTC)
    return {
        "email": f"{mark}@example.invalid",
        "url": f"https://example.invalid/{mark}",
        "boolean": False,
        "date": f"{now:%Y-%m-%d}",
        "datetime": f"{now:%Y-%m-%dT%H:%M:%S}Z",
        "time": "12:00:00.000Z",
        "base64": "Y3BvZA==",
        **dict.fromkeys(_NUMBER_TYPES, 1),
    }.get(kind)


def _parse_given(
    snapshot: PolicySnapshot, metadata: OrgMetadata, given: Mapping[str, str]
) -> dict[str, dict[str, Any]]:
    parsed: dict[str, dict[str, Any]] = {}
    for name, text in given.items():
        object_key, _, field_key = name.lower().partition(".")
        schema = metadata.get(object_key)
        if schema is None or (found := schema.fields.get(field_key)) is None:
            raise CpodError(f"--set: the org shows this user no field {name}.")
        if field_key in snapshot.policies.fields_of(object_key):
            raise CpodError(f"--set: {name} is protected, and gets a made-up value.")
        parsed.setdefault(schema.name, {})[found.name] = _typed(text, found)
    return parsed


def _why_untried(rule: Rule, snapshot: PolicySnapshot, metadata: OrgMetadata, locked: Set[str]) -> str | None:
    if cause := why_unwritable(rule.object, metadata):
        return cause
    described = {name.lower(): each for name, each in fields_by_name(rule.object, metadata).items()}
    if (own := described.get(rule.field.lower())) is None:
        return "The org does not show this user the field."
    if not own["createable"]:
        return "This user cannot give a new record a value for it."
    if cause := why_unfit_for_token(FieldSchema.from_describe(own), REFERENCE_LENGTH):
        return f"It cannot be protected: {cause}."
    for name in rule.when:
        if name not in described or not described[name]["createable"]:
            return f"This user cannot set {name}, which its policy's `when` tests."
    if snapshot.by_name[rule.policy].is_suspended:
        return f"The policy {rule.policy} is suspended."
    if rule.policy in locked:
        return f"The policy {rule.policy} is sealed. Give --operator, or a recipient's token in $CPOD_TOKEN."
    return None


def _choose_trials(
    rules: Sequence[Rule], snapshot: PolicySnapshot, metadata: OrgMetadata, plan: LivePlan
) -> Iterator[Trial]:
    """Yields trials for the usable rules of one object."""
    if not rules or (schema := metadata.get(rules[0].object)) is None:
        return
    key, usable, described = schema.name.lower(), set(rules), fields_by_name(schema.name, metadata)
    given = plan.given.get(schema.name, {})
    unmatched = {
        name: given.get(found.name, _unmatched_value(described[found.name], snapshot, key))
        for name in snapshot.policies.selectors(key)
        if (found := schema.fields.get(name)) and described[found.name]["createable"]
    }
    tried: set[Rule] = set()
    for rule in rules:
        has_enough = len({each.policy for each in tried}) >= POLICIES_PER_OBJECT
        if rule in tried or (has_enough and any(each.origin == rule.origin for each in tried)):
            continue
        values = dict(unmatched)
        for name, choices in rule.when.items():
            # A test org may lack the first customer's account, so the user can choose another.
            wanted = comparable_value(_as_text(values[name]) or "")
            chosen = next((each for each in choices if comparable_value(each) == wanted), choices[0])
            values[name] = _typed(chosen, schema.fields[name])
        texts = {name: _as_text(values.get(name)) for name in snapshot.policies.selectors(key)}
        governing = (
            snapshot.policies.governing(key, name, texts) for name in snapshot.policies.fields_of(key)
        )
        found_rules = {
            schema.fields[each.field.lower()].name: each for each in governing if each and each in usable
        }
        if rule in found_rules.values():
            tried.update(found_rules.values())
            selectors = {schema.fields[name].name: value for name, value in values.items()}
            yield Trial(schema.name, selectors, dict(sorted(found_rules.items())))


def _unmatched_value(described: Json, snapshot: PolicySnapshot, object_key: str) -> Any:
    """A value of a selector that no `when` names, if there is one. None leaves the field empty."""
    if described["nillable"] or described["type"] == "reference":
        return None
    named = {
        comparable_value(value)
        for name in snapshot.policies.fields_of(object_key)
        for rule in snapshot.policies.rules_for(object_key, name)
        for value in rule.when.get(described["name"].lower(), ())
    }
    choices = [each["value"] for each in described.get("picklistValues") or () if each["active"]]
    options = (
        [False, True]
        if described["type"] == "boolean"
        else choices or [made_up_value(described, "cpod-test")]
    )
    return next((each for each in options if comparable_value(_as_text(each) or "") not in named), options[0])


def _typed(text: str, schema: FieldSchema) -> Any:
    return text.strip().lower() == "true" if schema.type == "boolean" else text


def _as_text(value: Any) -> str | None:
    return None if value is None else str(value).lower() if isinstance(value, bool) else str(value)
