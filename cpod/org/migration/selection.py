"""Which stored values a job rewrites, and which it must leave. No I/O."""

from collections.abc import Iterable, Set
from dataclasses import dataclass
from typing import NamedTuple

from cpod.org.classify import ClassifiedValue, ValueKind
from cpod.policy import Rule
from cpod.proxy.protect.encryption_plan import is_marker
from cpod.state.snapshot import PolicySnapshot

# Any other cause is an error code of Salesforce's or of the proxy's.
REMEDIES = {
    "IN_RECYCLE_BIN": "Salesforce cannot update it. Undelete the record, or empty the bin.",
    "DAMAGED": "The token does not open. Write the right value, or clear the field.",
    "MIXED_TEXT": "The text has a token inside it. Write the whole value again through cpod.",
    "LOOKS_LIKE_MASK": "cpod would take the value for a mask or marker. Change it, or clear the field.",
    "RESTRICTED": "It opens to a mask or marker. Use a login, $CPOD_TOKEN or --operator that may read it.",
    "FORBIDDEN": "The policy forbids this field. Clear it.",
    "NO_POLICY": "No `when` matches the record. Add a policy for it.",
    "OTHER_POLICY": "The token is of a policy or field that is not being released. Write the value again.",
    "MOVED": "The token is in a record or field that stays protected. `cpod migrate` seals it anew there.",
    "SUSPENDED": "Its policy is suspended.",
    "REVOKED": "Its policy is revoked, so nothing can seal it. Clear the field.",
    "KEEPS_CHANGING": "Something kept writing the record past cpod. Run this again.",
    "CHANGED_AFTER": "Something changed the value as soon as it was written. Check it.",
    "OVERWRITTEN": "It replaced a value that was written past cpod just before. Field history has that one.",
    "NOT_PROCESSED": "The Bulk job ended without it. See the job in Salesforce's Setup.",
}


class SkippedValue(NamedTuple):
    """A value that needs someone's attention."""

    object: str
    id: str
    field: str
    cause: str


@dataclass(frozen=True, slots=True)
class MigrationTarget:
    is_release: bool
    rules: Set[tuple[str, str]]  # Pairs of policy name and origin.
    unindexed: Set[tuple[str, str]] = frozenset()  # Those whose sealed values the search index lacks.
    takes_ungoverned: bool = False  # Whether to report values that no `when` matches.

    def needs_rewriting(self, value: ClassifiedValue) -> bool:
        """Whether the value is not yet as the job should leave it."""
        if value.kind in (ValueKind.EMPTY, ValueKind.DELETED):
            return False
        if self.is_release and self._has_token(value):  # Wherever it is, a revocation would destroy it.
            return True
        if value.rule is None:
            return self.takes_ungoverned
        if rule_key(value.rule) not in self.rules:
            return False
        if self.is_release:
            return value.has_tokens or value.kind not in (ValueKind.CLEAR, ValueKind.FORBIDDEN)
        return value.kind is not ValueKind.ENCRYPTED or rule_key(value.rule) in self.unindexed

    def reason_to_skip(self, value: ClassifiedValue, view: PolicySnapshot) -> str | None:
        """Why a value that concerns the job cannot be rewritten."""
        if value.rule is None:
            return "NO_POLICY"
        entry = view.by_name[value.rule.policy]
        causes = {
            "FORBIDDEN": value.kind is ValueKind.FORBIDDEN,
            "DAMAGED": value.kind is ValueKind.DAMAGED,
            "REVOKED": entry.is_ended,
            "SUSPENDED": entry.is_suspended,
            "IN_RECYCLE_BIN": value.record.is_deleted,
            "MIXED_TEXT": value.has_tokens,
            "OTHER_POLICY": self.is_release and value.token_policy and not self._has_token(value),
            "MOVED": self.is_release
            and rule_key(value.rule) not in self.rules
            and not view.sends_plaintext(value.rule),
            "LOOKS_LIKE_MASK": value.kind is ValueKind.CLEAR
            and looks_like_placeholder(value.stored, value, view),
        }
        return next((cause for cause, applies in causes.items() if applies), None)

    def _has_token(self, value: ClassifiedValue) -> bool:
        """Whether the token was made under one of the job's rules, whatever field holds it now."""
        return (value.token_policy, value.token_origin) in self.rules


def rule_key(rule: Rule) -> tuple[str, str]:
    return rule.policy, rule.origin


def looks_like_placeholder(text: str | None, value: ClassifiedValue, view: PolicySnapshot) -> bool:
    """Whether the text may be what cpod shows in place of this value. Writing that would lose the value."""
    rules: Iterable[Rule] = view.policies.rules_for(*value.rule.origin.split(".")) if value.rule else ()
    if value.kind is ValueKind.COPIED and value.token_policy:  # It may have been made for another field.
        rules = [*rules, *view.by_name[value.token_policy].rules_by_tag.values()]
    return not text or any(is_marker(text, rule) for rule in rules)
