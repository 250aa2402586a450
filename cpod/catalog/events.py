"""Queries on the rows of the audit log. `cpod.audit.log` reads them as signed statements."""

from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, func, or_, select

from cpod.catalog.tables import events


class EventRow(NamedTuple):
    """One entry of the audit log, as unverified text."""

    position: int
    policy_id: str | None  # None for an entry that concerns every policy.
    entry: str


def count_events(db: Connection) -> int:
    """Returns the number of entries, which is also the position of the next one."""
    return db.scalar(select(func.coalesce(func.max(events.c.position) + 1, 0))) or 0


def count_starting_with(db: Connection, text: str) -> int:
    return db.scalar(select(func.count()).where(events.c.entry.startswith(text))) or 0


def append_event(db: Connection, policy_id: str | None, entry: str) -> None:
    db.execute(events.insert().values(position=count_events(db), policy_id=policy_id, entry=entry))


def list_from(db: Connection, first: int = 0) -> list[EventRow]:
    """Returns the entries from position `first` on, oldest first."""
    return _list(db, events.c.position >= first)


def list_of_policy(db: Connection, policy_id: str | None, containing: Sequence[str] = ()) -> list[EventRow]:
    """Returns a policy's entries, oldest first. With `containing`, only those with one of these texts."""
    filters = [or_(*map(events.c.entry.contains, containing))] if containing else []
    return _list(db, events.c.policy_id == policy_id, *filters)


def list_containing(db: Connection, text: str) -> list[EventRow]:
    """Returns the entries of any policy that contain this text, oldest first."""
    return _list(db, events.c.entry.contains(text))


def replace_from(db: Connection, first: int, entries: Sequence[tuple[str | None, str]]) -> None:
    """Replaces the entries from position `first` on with these pairs of policy id and entry."""
    db.execute(events.delete().where(events.c.position >= first))
    rows = [EventRow(position, *entry)._asdict() for position, entry in enumerate(entries, first)]
    db.execute(events.insert(), rows)


def _list(db: Connection, *filters: ColumnElement[bool]) -> list[EventRow]:
    return [EventRow(*row) for row in db.execute(select(events).where(*filters).order_by(events.c.position))]
