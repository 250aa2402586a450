"""Which stored values a job rewrites, and which it must leave. No I/O."""

from collections.abc import Iterable, Set
from dataclasses import dataclass
from typing import NamedTuple

from cpod.org.classify import Classified, Kind
from cpod.policy import Rule
from cpod.proxy.protect.encryption_plan import is_marker
from cpod.state.snapshot import View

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


class Left(NamedTuple):
    """A value that needs someone's attention."""

    object: str
    id: str
    field: str
    cause: str


@dataclass(frozen=True, slots=True)
class Aim:
    is_release: bool
    rules: Set[tuple[str, str]]  # Pairs of policy name and origin.
    unindexed: Set[tuple[str, str]] = frozenset()  # Those whose sealed values the search index lacks.
    takes_ungoverned: bool = False  # Whether to report values that no `when` matches.

    def concerns(self, value: Classified) -> bool:
        """Whether the value is not yet as the job should leave it."""
        if value.kind in (Kind.EMPTY, Kind.DELETED):
            return False
        if self.is_release and self._has_token(value):  # Wherever it is, a revocation would destroy it.
            return True
        if value.rule is None:
            return self.takes_ungoverned
        if pair_of(value.rule) not in self.rules:
            return False
        if self.is_release:
            return value.has_tokens or value.kind not in (Kind.CLEAR, Kind.FORBIDDEN)
        return value.kind is not Kind.SEALED or pair_of(value.rule) in self.unindexed

    def obstacle(self, value: Classified, view: View) -> str | None:
        """Why a value that concerns the job cannot be rewritten."""
        if value.rule is None:
            return "NO_POLICY"
        entry = view.by_name[value.rule.policy]
        causes = {
            "FORBIDDEN": value.kind is Kind.FORBIDDEN,
            "DAMAGED": value.kind is Kind.DAMAGED,
            "REVOKED": entry.ended,
            "SUSPENDED": entry.suspended,
            "IN_RECYCLE_BIN": value.record.is_deleted,
            "MIXED_TEXT": value.has_tokens,
            "OTHER_POLICY": self.is_release and value.sealed_by and not self._has_token(value),
            "MOVED": self.is_release
            and pair_of(value.rule) not in self.rules
            and not view.passes(value.rule),
            "LOOKS_LIKE_MASK": value.kind is Kind.CLEAR and is_stand_in(value.stored, value, view),
        }
        return next((cause for cause, applies in causes.items() if applies), None)

    def _has_token(self, value: Classified) -> bool:
        """Whether the token was made under one of the job's rules, whatever field holds it now."""
        return (value.sealed_by, value.made_for) in self.rules


def pair_of(rule: Rule) -> tuple[str, str]:
    return rule.policy, rule.origin


def is_stand_in(text: str | None, value: Classified, view: View) -> bool:
    """Whether the text may be what cpod shows in place of this value. Writing that would lose the value."""
    rules: Iterable[Rule] = view.policies.rules_for(*value.rule.origin.split(".")) if value.rule else ()
    if value.kind is Kind.COPIED and value.sealed_by:  # It may have been made for another field.
        rules = [*rules, *view.by_name[value.sealed_by].rules.values()]
    return not text or any(is_marker(text, rule) for rule in rules)
