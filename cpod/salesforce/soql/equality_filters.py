"""Puts tokens in place of the literals that a query compares protected fields with."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from cpod.salesforce.lookups import string_literal
from cpod.salesforce.soql.nodes import Literal, Span
from cpod.salesforce.values import as_text


@dataclass(frozen=True, slots=True)
class EqualityFilter:
    """A test of a searchable field by =, !=, IN or NOT IN. Names are lower-case."""

    object_name: str
    field_name: str
    is_negated: bool
    literals: tuple[Literal, ...]
    span: Span  # From the end of the field's name to the end of the comparison.

    @property
    def values(self) -> list[str | None]:
        """The values compared with, trimmed.

        None stands for null, and for text that Salesforce takes as null.
        """
        return [None if each.is_null else as_text(each.value, self.field_name) for each in self.literals]


def rewrite_filters(text: str, replacements: Iterable[tuple[EqualityFilter, Sequence[str]]]) -> str:
    """The query, with each filter comparing its field with the given tokens in place of its literals.

    A filter that compares with null still does. Each needs at least one token, since SOQL has no empty list.
    """
    pieces: list[str] = []
    position = 0
    for found, tokens in sorted(replacements, key=lambda replacement: replacement[0].span):
        literals = [*map(string_literal, tokens), *(["null"] if None in found.values else [])]
        if len(literals) == 1:
            test = f" {'!=' if found.is_negated else '='} {literals[0]}"
        else:
            test = f" {'NOT IN' if found.is_negated else 'IN'} ({','.join(literals)})"
        pieces += text[position : found.span.start], test
        position = found.span.end
    return "".join(pieces) + text[position:]
