"""What a request asks for, apart from the format that it came in.

A parser turns a request into a Plan. The proxy edits the request through the plan's callbacks, so every API
shares one path from value to token.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, Protocol

_REPLY_SECONDS = 150


class RecordEditor(Protocol):
    """A dict is one."""

    def __setitem__(self, name: str, value: Any, /) -> None: ...

    def __delitem__(self, name: str, /) -> None: ...


class Operation(Enum):
    CREATE = "create"
    UPDATE = "update"
    UPSERT = "upsert"


@dataclass(eq=False, slots=True)
class FieldMatch:
    """A record named by the value of one of its fields, such as an external id."""

    object_name: str
    field_name: str
    value: str = field(repr=False)
    replace: Callable[[str], None]
    has_format_suffix: bool = False  # Whether Salesforce may take the value's end for .json or .xml.


@dataclass(eq=False, slots=True)
class PlannedQuery:
    text: str = field(repr=False)
    replace: Callable[[str], None]


@dataclass(eq=False, slots=True)
class RecordWrite:
    object_name: str
    operation: Operation
    # By name as written. A value is text, None, a bool, a Number, or a dict that names a parent record.
    fields: Mapping[str, Any] = field(repr=False)
    editor: RecordEditor = field(repr=False)
    # Finds the record's id in the parsed reply, if the write succeeded.
    find_saved_id: Callable[[Any], Any]
    # For an update, unless Salesforce works the id out itself from an earlier part of the request.
    record_id: str | None = None
    match: FieldMatch | None = None  # For an upsert.
    created_by: "RecordWrite | None" = None  # For an update of a record that this same request creates.
    # Lower-case names of fields whose value Salesforce fills in, and whether that is a new record's id.
    deferred_fields: Mapping[str, bool] = field(default_factory=dict)
    edited: bool = False  # Whether the parser itself changed the record.


@dataclass(frozen=True, slots=True)
class Expansion:
    """A `@{part.path}` reference. `object_name` is what that part returns, where its URL says so."""

    object_name: str | None
    path: tuple[str, ...]


@dataclass(slots=True)
class Plan:
    writes: list[RecordWrite] = field(default_factory=list)
    matches: list[FieldMatch] = field(
        default_factory=list
    )  # Look-ups and deletions; an upsert carries its own.
    queries: list[PlannedQuery] = field(default_factory=list)
    searches: list[PlannedQuery] = field(default_factory=list)  # SOSL.
    expansions: list[Expansion] = field(default_factory=list)
    # Whether the request is one record write, so that its error is the whole reply.
    is_single_write: bool = False
    # Whether an over-long value is cut to its field's length. It is cut before sealing, so no token ever is.
    truncate: bool = False
    # How many characters a rewritten query may have. The length of a URL is checked when it is forwarded.
    max_query_length: int = 100_000
    # How long Salesforce may take to create these records, and so how long their new keys stay claimed.
    claim_seconds: float = _REPLY_SECONDS

    @property
    def is_queued(self) -> bool:
        """Whether Salesforce makes the writes later, so that its reply does not say how they ended."""
        return self.claim_seconds > _REPLY_SECONDS
