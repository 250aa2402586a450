"""Decides which rows of an export belong to the chosen customer or policies. No I/O.

A row's unprotected columns are in the clear, so handing over the wrong row would disclose another customer's
data. A row is therefore included only if there is evidence that it is this customer's, and none that it is
another's.
"""

from collections.abc import Iterator, Mapping, Sequence, Set
from enum import Enum, auto
from pathlib import PurePosixPath
from typing import NamedTuple

from cpod.catalog.refs import RecordRef
from cpod.errors import CpodError
from cpod.files.csvfile import column_name
from cpod.files.report import find_id_columns
from cpod.ids import short_id
from cpod.policy import Rule
from cpod.policy.customers import belongs_to, comparable_customer
from cpod.salesforce.person_accounts import twin_of
from cpod.state.snapshot import PolicySnapshot

_CHECKBOX = {"1": "true", "0": "false"}  # As a weekly export writes them.


class KnownToken(NamedTuple):
    """What the catalog knows about a token in the export."""

    rule: Rule
    record_id: str | None  # The record that its key is bound to, if any.
    other_half: RecordRef | None = None  # Set if that record is a half of a person account.


class RowOwnership(Enum):
    """Whether a row belongs to the chosen policies. Only rows that are `OURS` are written."""

    OURS = auto()
    NOT_OURS = auto()
    DOUBTFUL = auto()  # There is a sign that it is ours, but no proof, or there is evidence against it.


class ExportScope(NamedTuple):
    """The part of an export that `--policy` or `--customer` asks for."""

    policies: Set[str]  # The names of the chosen policies.
    foreign: Set[str]  # The policies of other customers.


def choose_scope(snapshot: PolicySnapshot, names: Sequence[str], customer: str | None) -> ExportScope | None:
    """Returns the scope for a customer or for these policies, or None if the whole file is wanted."""
    customers = {name: loaded.policy.customer for name, loaded in snapshot.by_name.items()}
    if customer is not None:
        chosen = {name for name, owner in customers.items() if belongs_to(owner, customer)}
        if not chosen:
            raise CpodError(f"No policy belongs to a customer named {customer!r}. `cpod status` lists them.")
    elif not (chosen := set(names)):
        return None
    if unknown := sorted(chosen - customers.keys()):
        raise CpodError(f"There is no policy named {unknown[0]!r}. `cpod status` lists them.")
    our_customers = {comparable_customer(owner) for name in chosen if (owner := customers[name])}

    def is_foreign(name: str) -> bool:
        if owner := customers[name]:
            return comparable_customer(owner) not in our_customers
        # A policy that names no customer is taken for another's if a `when` sets its records apart.
        return any(spec.when for spec in snapshot.by_name[name].policy.objects.values())

    return ExportScope(chosen, set(filter(is_foreign, customers.keys() - chosen)))


class RowFilter:
    """Decides the ownership of the rows of one table.

    There are two kinds of evidence: the row meets a policy's `when`, or it has a token whose key is bound to
    the row's own id. The table's object is taken from its file name and from the tokens in each row.
    """

    def __init__(
        self,
        snapshot: PolicySnapshot,
        scope: ExportScope,
        file_name: str,
        header: Sequence[str],
        source: str,
        id_heading: str | None = None,
    ) -> None:
        self._policies = snapshot.policies
        self._scope = scope
        self._source = source
        self._names = list(map(column_name, header))
        self._object = PurePosixPath(file_name).stem.lower()
        self._id_heading = id_heading
        self._id_columns: dict[str, list[int]] = {}  # By object, since a report may join several.
        self._selectors: dict[str, Mapping[str, tuple[int, bool]] | None] = {}

    def ownership_of(self, cells: Sequence[str], tokens: Sequence[KnownToken]) -> RowOwnership:
        chosen, foreign = self._scope
        own = [each for each in tokens if each.rule.policy in chosen]
        objects = {self._object, *(each.rule.object.lower() for each in own)}
        matched = {rule.policy for name in objects for rule in self._matching_rules(name, cells)}
        if not own and not matched & chosen:
            return RowOwnership.NOT_OURS
        if foreign & (matched | {each.rule.policy for each in tokens}):
            return RowOwnership.DOUBTFUL
        if matched & chosen or any(self._proves_ownership(each, cells) for each in own):
            return RowOwnership.OURS
        return RowOwnership.DOUBTFUL

    def _proves_ownership(self, token: KnownToken, cells: Sequence[str]) -> bool:
        """Whether a token of a chosen policy shows the row to be that policy's, where no `when` did.

        The token alone is not enough: it may have been copied to another record, or its record moved to
        another customer.
        """
        if token.rule.when and self._selector_columns(token.rule.object.lower()):
            return False  # The row has the columns that `when` tests, and they did not match.
        half, name = token.other_half, token.rule.object
        if half and self._ids_in(cells, half.object) == {half.id}:
            return True
        if not (self._find_id_columns(name) or (half and self._find_id_columns(half.object))):
            raise CpodError(
                f"{self._source}: has no Id column of {name} to tell whose each row is. Export its "
                "ids too, or name their column with --id-column."
            )
        return token.record_id is not None and self._ids_in(cells, name) == {token.record_id}

    def _ids_in(self, cells: Sequence[str], object_name: str) -> set[str | None]:
        return {short_id(cells[index].strip()) for index in self._find_id_columns(object_name)}

    def _find_id_columns(self, object_name: str) -> list[int]:
        if object_name not in self._id_columns:
            self._id_columns[object_name] = find_id_columns(self._names, object_name, self._id_heading)
        return self._id_columns[object_name]

    def _matching_rules(self, object_name: str, cells: Sequence[str]) -> Iterator[Rule]:
        """Yields the object's rules whose `when` the row meets."""
        if not (columns := self._selector_columns(object_name)):
            return
        values = {
            name: _CHECKBOX.get(cells[index].strip(), cells[index]) if is_checkbox else cells[index]
            for name, (index, is_checkbox) in columns.items()
        }
        for field in self._policies.fields_of(object_name):
            if (rule := self._policies.governing(object_name, field, values)) and rule.when:
                yield rule

    def _selector_columns(self, object_name: str) -> Mapping[str, tuple[int, bool]] | None:
        """Returns each selector's column index, and whether it is a checkbox.

        Returns None if the table lacks one of the object's selectors.
        """
        if object_name not in self._selectors:
            headings = {
                name: self._heading(object_name, name) for name in self._policies.selectors(object_name)
            }
            self._selectors[object_name] = (
                {
                    name: (self._column_index(heading), self._is_checkbox(object_name, name))
                    for name, heading in headings.items()
                }
                if set(headings.values()) <= set(self._names)
                else None
            )
        return self._selectors[object_name]

    def _heading(self, object_name: str, name: str) -> str:
        """Returns a field's heading. An export of accounts has a person's fields under their twins' names."""
        twin = twin_of(object_name, name) if object_name == "contact" else None
        return twin if twin and twin in self._names else name

    def _is_checkbox(self, object_name: str, name: str) -> bool:
        """Whether every `when` compares the field only with true or false."""
        return all(
            value.lower() in _CHECKBOX.values()
            for field in self._policies.fields_of(object_name)
            for rule in self._policies.rules_for(object_name, field)
            for value in rule.when.get(name, ())
        )

    def _column_index(self, name: str) -> int:
        if self._names.count(name) > 1:
            raise CpodError(f"{self._source}: has two columns named {name}. Remove one.")
        return self._names.index(name)
