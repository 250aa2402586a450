"""The values by which queries name a record, and a key's tie to one."""

from typing import NamedTuple


class RecordRef(NamedTuple):
    """A record in the org: its object's name in lower case, and its id in 15 characters."""

    object: str
    id: str


class Binding(NamedTuple):
    """The fact that a data key belongs to a record: a row of `bindings`, without `is_current`."""

    key_ref: str
    record_id: str
    policy_id: str
    object: str
