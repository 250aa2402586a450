"""What a scan counts, and what follows from the counts. No I/O."""

import dataclasses
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from cpod.org.classify import ValueKind
from cpod.policy import Rule
from cpod.proof.disclosures import ScannedField

MAX_EXAMPLES = 10
FAULTS = (ValueKind.CLEAR, ValueKind.FORBIDDEN, ValueKind.COPIED, ValueKind.DAMAGED)


@dataclass(slots=True)
class FieldResult:
    """The counts for one field, among the records that one policy governs."""

    object: str
    field: str
    rule: Rule | None  # None for the records that match no `when`.
    counts: Counter[ValueKind] = dataclasses.field(default_factory=Counter)
    in_bin: int = 0  # How many of the faults are in deleted records.
    examples: dict[ValueKind, list[str]] = dataclasses.field(default_factory=dict)  # Record ids by fault.
    gaps: list[str] = dataclasses.field(default_factory=list)  # Why something may have been missed.

    def add(self, kind: ValueKind, record_id: str, is_deleted: bool) -> None:
        self.counts[kind] += 1
        if kind in FAULTS:
            self.in_bin += is_deleted
            if len(examples := self.examples.setdefault(kind, [])) < MAX_EXAMPLES:
                examples.append(record_id)

    def add_gap(self, gap: str) -> None:
        if gap not in self.gaps:
            self.gaps.append(gap)

    @property
    def is_clean(self) -> bool:
        return self.statement().is_clean

    def statement(self) -> ScannedField:
        """Returns the counts as they are signed into the log, without record ids."""
        counts = {kind.value: self.counts[kind] for kind in ValueKind if kind is not ValueKind.EMPTY}
        return ScannedField(object=self.object, field=self.field, complete=not self.gaps, **counts)


@dataclass(slots=True)
class ScanReport:
    """The result of a whole scan."""

    fields: list[FieldResult] = dataclasses.field(default_factory=list)
    records: int = 0
    bound: int = 0  # Keys that this scan bound to their records.
    unbound: int = 0  # Keys that it could not bind.

    @property
    def is_clean(self) -> bool:
        return all(result.is_clean for result in self.fields)

    def of_policy(self, name: str) -> list[FieldResult]:
        return [result for result in self.fields if result.rule and result.rule.policy == name]

    def clean_rules(self, name: str) -> Iterable[Rule]:
        """Returns the policy's rules whose field the scan found clean.

        A value in a record that no policy governs is missing from the blind index too, so searches would miss
        it. It therefore counts against every rule for its field.
        """
        ungoverned = {
            f"{each.object}.{each.field}".lower() for each in self.fields if not (each.rule or each.is_clean)
        }
        rules = (result.rule for result in self.of_policy(name) if result.is_clean)
        return [rule for rule in rules if rule and rule.origin not in ungoverned]
