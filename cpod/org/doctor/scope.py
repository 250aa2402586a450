"""The policies under examination, beside the org's description of itself."""

from collections import defaultdict
from collections.abc import Sequence, Set

from cpod.org.metadata import OrgMetadata
from cpod.policy import Policy
from cpod.salesforce.exposure import follow_parents, formula_paths, possible_sources, protected_sources
from cpod.salesforce.schema import ObjectSchema


class DoctorScope:
    """Its `Coverage` is the sealed fields: a forbidden one holds no token that could upset anything."""

    def __init__(self, metadata: OrgMetadata, in_force: Sequence[Policy], drafts: Sequence[Policy]) -> None:
        self.metadata = metadata
        # Applying a draft keeps the fields that it leaves out.
        policies = (*in_force, *drafts)
        latest = {(rule.policy, rule.origin): rule for policy in policies for rule in policy.rules()}
        self.rules = list(latest.values())
        self._sealed: dict[str, set[str]] = defaultdict(set)
        self._labels: dict[tuple[str, str], str] = {}
        for rule in self.rules:
            if not rule.forbid:
                self._sealed[rule.object.lower()].add(rule.field.lower())
                self._labels[rule.object.lower(), rule.field.lower()] = f"{rule.object}.{rule.field}"

    @property
    def objects(self) -> Set[str]:
        return self._sealed.keys()

    @property
    def field_names(self) -> Set[str]:
        return {field for _, field in self._labels}

    def fields_of(self, object_name: str) -> Set[str]:
        return self._sealed.get(object_name, frozenset())

    def schemas(self) -> list[ObjectSchema]:
        """The objects that policies name and the org shows."""
        names = sorted({rule.object.lower() for rule in self.rules})
        return [schema for name in names if (schema := self.metadata.get(name))]

    def encrypted_fields_in(self, object_name: str, formula: str) -> list[str]:
        """The sealed fields that a formula reads, also through lookups, compounds and other formulas."""
        found: set[tuple[str, str]] = set()
        for *lookups, field in formula_paths(formula):
            if lookups and lookups[0].startswith("$"):
                owners: Sequence[str] = [lookups[-1].removeprefix("$")]
            else:
                owners = follow_parents([object_name.lower()], lookups, self.metadata)
            if not owners:
                found |= possible_sources(field, self)
            for owner in owners:
                found |= protected_sources(owner, field, self, self.metadata)
        return sorted(self._labels[pair] for pair in found)
