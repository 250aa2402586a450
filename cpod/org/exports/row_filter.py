"""Which rows of an export are one customer's. No I/O.

A row's other columns are in the clear, so it is handed over only on evidence, and never against any.
"""

from collections.abc import Iterator, Mapping, Sequence, Set
from enum import Enum, auto
from pathlib import PurePosixPath
from typing import NamedTuple

from cpod.errors import CpodError
from cpod.files.csvfile import ID_HEADINGS, column_name
from cpod.ids import short_id
from cpod.policy import Rule
from cpod.policy.authorization import in_scope
from cpod.state.snapshot import PolicySnapshot

_CHECKBOX = {"1": "true", "0": "false"}  # As a weekly export writes them.


class KnownToken(NamedTuple):
    """What the catalog knows of a token."""

    rule: Rule
    record_id: str | None


class RowOwnership(Enum):
    OURS = auto()
    NOT_OURS = auto()
    DOUBTFUL = auto()


class ExportScope(NamedTuple):
    policies: Set[str]
    foreign: Set[str]  # The policies of other customers.


def choose_scope(view: PolicySnapshot, names: Sequence[str], customer: str | None) -> ExportScope | None:
    """None if the whole file is wanted."""
    owners = {name: entry.policy.customer for name, entry in view.by_name.items()}
    if customer is not None:
        chosen = {name for name, owner in owners.items() if in_scope(owner, customer)}
        if not chosen:
            raise CpodError(f"No policy belongs to a customer named {customer!r}. `cpod status` lists them.")
    elif not (chosen := set(names)):
        return None
    if unknown := sorted(chosen - owners.keys()):
        raise CpodError(f"There is no policy named {unknown[0]!r}. `cpod status` lists them.")
    ours = {owners[name] for name in chosen} - {None}

    def is_foreign(name: str) -> bool:
        if owners[name] is not None:
            return owners[name] not in ours
        # With no customer named, a `when` is what sets one's records apart.
        return any(entry.when for entry in view.by_name[name].policy.objects.values())

    return ExportScope(chosen, set(filter(is_foreign, owners.keys() - chosen)))


class RowFilter:
    """For the rows of one table."""

    def __init__(
        self, view: PolicySnapshot, scope: ExportScope, file_name: str, header: Sequence[str], source: str
    ) -> None:
        self._policies = view.policies
        self._scope = scope
        self._source = source
        self._names = list(map(column_name, header))
        self._object = PurePosixPath(file_name).stem.lower()
        self._id_column = next((self._column(name) for name in ID_HEADINGS if name in self._names), None)
        self._selectors: dict[str, Mapping[str, tuple[int, bool]] | None] = {}

    def ownership_of(self, cells: Sequence[str], sealed: Sequence[KnownToken]) -> RowOwnership:
        ours, foreign = self._scope
        own = [each for each in sealed if each.rule.policy in ours]
        objects = {self._object, *(each.rule.object.lower() for each in own)}
        matched = {rule.policy for name in objects for rule in self._matching(name, cells)}
        if not own and not matched & ours:
            return RowOwnership.NOT_OURS
        if foreign & (matched | {each.rule.policy for each in sealed}):
            return RowOwnership.DOUBTFUL
        if matched & ours or any(self._vouches(each, cells) for each in own):
            return RowOwnership.OURS
        return RowOwnership.DOUBTFUL

    def _vouches(self, token: KnownToken, cells: Sequence[str]) -> bool:
        """A token may have been copied to another record, or its record moved to another customer."""
        if token.rule.when and self._columns_of(token.rule.object.lower()):
            return False  # The row has the columns that `when` tests, and they did not match.
        if self._id_column is None:
            raise CpodError(f"{self._source}: has no Id column to tell whose each row is. Export Id too.")
        return token.record_id is not None and token.record_id == short_id(cells[self._id_column].strip())

    def _matching(self, object_name: str, cells: Sequence[str]) -> Iterator[Rule]:
        """The rules whose `when` the row meets."""
        if not (columns := self._columns_of(object_name)):
            return
        values = {
            name: _CHECKBOX.get(cells[place].strip(), cells[place]) if is_checkbox else cells[place]
            for name, (place, is_checkbox) in columns.items()
        }
        for field in self._policies.fields_of(object_name):
            if (rule := self._policies.governing(object_name, field, values)) and rule.when:
                yield rule

    def _columns_of(self, object_name: str) -> Mapping[str, tuple[int, bool]] | None:
        """Where each field that a `when` tests is, and whether it is a checkbox. None if one is missing."""
        if object_name not in self._selectors:
            names = self._policies.selectors(object_name)
            self._selectors[object_name] = (
                {name: (self._column(name), self._is_checkbox(object_name, name)) for name in names}
                if names <= set(self._names)
                else None
            )
        return self._selectors[object_name]

    def _is_checkbox(self, object_name: str, name: str) -> bool:
        return all(
            value.lower() in _CHECKBOX.values()
            for field in self._policies.fields_of(object_name)
            for rule in self._policies.rules_for(object_name, field)
            for value in rule.when.get(name, ())
        )

    def _column(self, name: str) -> int:
        if self._names.count(name) > 1:
            raise CpodError(f"{self._source}: has two columns named {name}. Remove one.")
        return self._names.index(name)
