"""Decides which stored values a migration or release rewrites, and which it must skip. No I/O."""

from collections.abc import Iterable, Set
from dataclasses import dataclass
from typing import NamedTuple

from cpod.org.classify import ClassifiedValue, ValueKind
from cpod.policy import Rule
from cpod.proxy.protect.encryption_plan import is_marker
from cpod.state.snapshot import PolicySnapshot

RuleKey = tuple[str, str]  # A policy's name and an origin.

# What to do about a skipped value, by its cause. Any other cause is an error code of Salesforce or the proxy.
REMEDIES = {
    "IN_RECYCLE_BIN": "Salesforce cannot update it. Undelete the record, or empty the bin.",
    "DAMAGED": "The token does not decrypt. Write the right value, or clear the field.",
    "MIXED_TEXT": "The text has a token inside it. Write the whole value again through cpod.",
    "LOOKS_LIKE_MASK": "cpod would take the value for a mask or marker. Change it, or clear the field.",
    "RESTRICTED": "It decrypts to a mask or marker. Use a login, $CPOD_TOKEN or --operator that may read it.",
    "FORBIDDEN": "The policy forbids this field. Clear it, or pass --blank-forbidden to `cpod migrate`.",
    "NO_POLICY": "No `when` matches the record. Add a policy for it.",
    "OTHER_POLICY": "The token is of a policy or field that is not being released. Write the value again.",
    "MOVED": "The token is in a record or field that stays protected. `cpod migrate` encrypts it anew there.",
    "SUSPENDED": "Its policy is suspended.",
    "REVOKED": "Its policy is revoked, so nothing can encrypt it. Clear the field.",
    "KEEPS_CHANGING": "Something kept writing the record past cpod. Run this again.",
    "CHANGED_AFTER": "It changed when cpod wrote its record. The journal has the earlier value.",
    "NOT_SAVED": "Salesforce accepted the write, but a trigger or flow undid it. Switch that off.",
    "OVERWRITTEN": "It replaced a value that was written past cpod just before. Field history has that one.",
    "FILLED": "It was empty, and was filled past cpod. Switch off what fills it, and run `cpod migrate`.",
    "PUT_BACK": "Salesforce changed the value when cpod wrote its record, and cpod put the earlier one back.",
    "CHANGED_AGAIN": "Salesforce also changed what cpod wrote back. The journal still has the earlier value.",
    "CHANGED_SINCE": "It was written after cpod reported it. Only `--put-back --record ID` replaces it.",
    "CHANGED_UNLOCKED": "A client may have written it after a run was cut off. Only `--put-back --record ID` "
    "replaces it.",
    "LOCKED": "Its earlier value is in the journal, under a sealed policy. Pass --operator.",
    "NOT_VISIBLE": "Its earlier value is in the journal, and this user cannot see the record or field.",
    "ERASED": "Its record was erased meanwhile. Clear what Salesforce or its history has in the clear.",
    "BEING_ERASED": "An erasure is under way for its record, or for the one it was copied from.",
    "CANNOT_UPDATE_CONVERTED_LEAD": "Salesforce cannot update it. Delete the lead, and empty the bin.",
    "NOT_PROCESSED": "The Bulk job ended without it. See the job in Salesforce's Setup.",
}


class SkippedValue(NamedTuple):
    """A value that needs someone's attention. Its fields are the columns of the job's report file."""

    object: str
    id: str
    field: str
    cause: str


@dataclass(frozen=True, slots=True)
class MigrationTarget:
    """What a job is to achieve: every value under `rules` encrypted or, for a release, in the clear.

    A migration also rewrites the valid tokens of the `unindexed` rules. Writing them through the proxy again
    is what enters them in the blind index.
    """

    is_release: bool
    rules: Set[RuleKey]
    unindexed: Set[RuleKey] = frozenset()  # Rules whose tokens the blind index may lack.
    reports_ungoverned: bool = False  # Whether to report values that no `when` matches.
    blanks_forbidden: bool = False  # Whether to clear the `forbid` fields among the rules.

    def needs_rewriting(self, value: ClassifiedValue) -> bool:
        """Whether the value is not yet as the job should leave it."""
        if value.kind in (ValueKind.EMPTY, ValueKind.DELETED):
            return False
        # A token that was copied elsewhere counts too, since revoking its policy would make it unreadable.
        if self.is_release and self._is_targeted_token(value):
            return True
        if value.rule is None:
            return self.reports_ungoverned
        if rule_key(value.rule) not in self.rules:
            return False
        if self.is_release:
            return value.has_tokens or value.kind not in (ValueKind.CLEAR, ValueKind.FORBIDDEN)
        return value.kind is not ValueKind.ENCRYPTED or rule_key(value.rule) in self.unindexed

    def reason_to_skip(self, value: ClassifiedValue, snapshot: PolicySnapshot) -> str | None:
        """Returns why a value that needs rewriting cannot be rewritten, as a key of `REMEDIES`, or None."""
        if value.rule is None:
            return "NO_POLICY"
        loaded = snapshot.by_name[value.rule.policy]
        is_other_token = bool(value.token_policy) and not self._is_targeted_token(value)
        stays_protected = rule_key(value.rule) not in self.rules and not snapshot.sends_plaintext(value.rule)
        is_clear = value.kind is ValueKind.CLEAR
        causes = {  # The first that applies is reported.
            "FORBIDDEN": value.kind is ValueKind.FORBIDDEN and not self.blanks_forbidden,
            "DAMAGED": value.kind is ValueKind.DAMAGED,
            "REVOKED": loaded.is_ended,
            "SUSPENDED": loaded.is_suspended,
            "IN_RECYCLE_BIN": value.record.is_deleted,
            "MIXED_TEXT": value.has_tokens,
            "OTHER_POLICY": self.is_release and is_other_token,
            "MOVED": self.is_release and stays_protected,
            "LOOKS_LIKE_MASK": is_clear and looks_like_placeholder(value.stored, value, snapshot),
        }
        return next((cause for cause, applies in causes.items() if applies), None)

    def _is_targeted_token(self, value: ClassifiedValue) -> bool:
        """Whether the value is a token made under one of the job's rules, in whatever field it is now."""
        return (value.token_policy, value.token_origin) in self.rules


def rule_key(rule: Rule) -> RuleKey:
    return rule.policy, rule.origin


def is_unwanted_filling(value: ClassifiedValue, snapshot: PolicySnapshot) -> bool:
    """Whether a field that was empty before its record was written has a value that needs attention."""
    if value.rule is None or value.kind in (ValueKind.EMPTY, ValueKind.DELETED):
        return False
    is_unprotected = snapshot.sends_plaintext(value.rule) or snapshot.by_name[value.rule.policy].is_ended
    return not (value.kind is ValueKind.CLEAR and is_unprotected)


def looks_like_placeholder(text: str | None, value: ClassifiedValue, snapshot: PolicySnapshot) -> bool:
    """Whether `text` may be what cpod shows in place of this value: a mask, a marker or nothing.

    Writing such a text would lose the value.
    """
    rules: Iterable[Rule] = snapshot.policies.rules_for(*value.rule.origin.split(".")) if value.rule else ()
    if value.kind is ValueKind.COPIED and value.token_policy:  # It may have been made for another field.
        rules = [*rules, *snapshot.by_name[value.token_policy].rules_by_tag.values()]
    return not text or any(is_marker(text, rule) for rule in rules)
