"""Records as a read returns them, before any API has given them a shape."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from cpod.sandbox.org.errors import ApiError
from cpod.sandbox.org.schema import Field, Row, SObject

MAX_PAGE = 2_000


@dataclass(slots=True)
class Record:
    """A record with the fields that a read selected.

    Among `fields`, a parent is a Record, children are a list of them and an address is a dict.
    """

    type: str
    id: str | None
    fields: dict[str, Any]


@dataclass(frozen=True)
class Heading:
    """One thing that a query selects.

    A value has a `field`, and perhaps an aggregate `function`. A parent has the `lookup` that leads to it.
    `parts` are what is selected of a parent, or by a child query.
    """

    name: str
    field: Field | None = None
    function: str | None = None
    lookup: Field | None = None
    parts: Sequence["Heading"] = ()


@dataclass(frozen=True)
class QueryResult:
    """The rows that a query matched. Records are built a page at a time."""

    total: int
    rows: list[Any]
    build: Callable[[Any], Record]
    sobject: SObject
    headings: Sequence[Heading] = ()
    is_grouped: bool = False
    page_size: int = MAX_PAGE

    def page(self, offset: int, size: int) -> list[Record]:
        return [self.build(row) for row in self.rows[offset : offset + size]]


def named_fields(sobject: SObject, names: Iterable[str]) -> list[Field]:
    fields = []
    for name in names:
        field = sobject.field(name.strip())
        if field is None:
            raise ApiError("INVALID_FIELD", f"No such column '{name}' on entity '{sobject.name}'.")
        fields.append(field)
    return fields


def retrieve(sobject: SObject, row: Row, fields: Iterable[Field]) -> Record:
    """A row as a Record with these fields and its Id."""
    values = {field.name: sobject.read(row, field) for field in fields}
    return Record(sobject.name, row["Id"], values | {"Id": row["Id"]})
