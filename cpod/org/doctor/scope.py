"""What doctor's org checks work on: the policies under examination, and the org's metadata."""

from collections import defaultdict
from collections.abc import Sequence, Set

from cpod.org.metadata import OrgMetadata
from cpod.policy import Policy
from cpod.salesforce.exposure import follow_parents, formula_paths, possible_sources, protected_sources
from cpod.salesforce.schema import ObjectSchema


class DoctorScope:
    """The rules of the policies in force and of the drafts, together with the org's metadata.

    `rules` has them all. `objects`, `field_names` and `fields_of` serve the formula analysis of
    cpod.salesforce.exposure. They give lower-case names, and only of encrypted fields: a forbidden field
    stores no token that could upset a formula.
    """

    def __init__(self, metadata: OrgMetadata, in_force: Sequence[Policy], drafts: Sequence[Policy]) -> None:
        self.metadata = metadata
        # Applying a draft keeps the fields that it leaves out, so its rules are merged with those in force.
        policies = (*in_force, *drafts)
        latest = {(rule.policy, rule.origin): rule for policy in policies for rule in policy.rules()}
        self.rules = list(latest.values())
        # The fields that `person` names, by policy and lower-case object. A draft that omits it keeps it.
        self.person_fields = {
            (policy.name, name.lower()): entry.person
            for policy in policies
            for name, entry in policy.objects.items()
            if "person" in entry.model_fields_set
        }
        self._encrypted: dict[str, set[str]] = defaultdict(set)
        self._labels: dict[tuple[str, str], str] = {}
        for rule in self.rules:
            if not rule.forbid:
                self._encrypted[rule.object.lower()].add(rule.field.lower())
                self._labels[rule.object.lower(), rule.field.lower()] = f"{rule.object}.{rule.field}"

    @property
    def objects(self) -> Set[str]:
        return self._encrypted.keys()

    @property
    def field_names(self) -> Set[str]:
        return {field for _, field in self._labels}

    def fields_of(self, object_name: str) -> Set[str]:
        return self._encrypted.get(object_name, frozenset())

    def label(self, object_name: str, field: str) -> str:
        return self._labels.get((object_name, field), f"{object_name}.{field}")

    def schemas(self) -> list[ObjectSchema]:
        """Returns the schemas of the objects that the policies name and the org shows."""
        names = sorted({rule.object.lower() for rule in self.rules})
        return [schema for name in names if (schema := self.metadata.get(name))]

    def encrypted_fields_in(self, object_name: str, formula: str) -> list[str]:
        """Returns the encrypted fields that a formula reads, also through lookups and other formulas."""
        found: set[tuple[str, str]] = set()
        for *lookups, field in formula_paths(formula):
            if lookups and lookups[0].startswith("$"):  # A global variable, such as $User.
                owners: Sequence[str] = [lookups[-1].removeprefix("$")]
            else:
                owners = follow_parents([object_name.lower()], lookups, self.metadata)
            if not owners:
                found |= possible_sources(field, self)
            for owner in owners:
                found |= protected_sources(owner, field, self, self.metadata)
        return sorted(self._labels[pair] for pair in found)
