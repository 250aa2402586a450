"""The audit log and the access log as flat events, for a SIEM."""

import hashlib
import json
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field
from sqlalchemy import Connection

from cpod.audit import log as audit_log
from cpod.audit import marks
from cpod.catalog import events
from cpod.catalog.access_log import hour_of, list_hours
from cpod.catalog.events import EventRow
from cpod.catalog.policies import list_policies
from cpod_keystore.protocol.merkle import StoredTree, root_of

Event = dict[str, Any]

_FORMAT = "cpod/audit-event/v1"
_LATE_COUNTS_DELAY = timedelta(minutes=10)  # For proxies to add their last counts of an hour.
_FUTURE_TIMES = ("suspend_at", "destroy_at", "expires_at")


class AuditCursor(BaseModel):
    """How far an export got, which the next one is given so that it goes on from there."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    type: Literal["cpod/audit-cursor/v1"] = "cpod/audit-cursor/v1"
    size: Annotated[int, Field(ge=0)] = 0
    digest: str = root_of([]).hex()  # The root of the first `size` entries, which a restore may have changed.
    # The first hour of the access log that has not been exported. Empty before any export.
    hour: Annotated[str, Field(pattern=r"^(\d{4}-\d\d-\d\dT\d\d:00:00Z)?$")] = ""


class AuditExport:
    """The events that are new since a cursor, as one read of the catalog sees them.

    `cursor` is for the next export. `starts_again` is true if a restore has changed entries that were already
    exported, and then the audit log is exported from its beginning.
    """

    def __init__(self, db: Connection, since: AuditCursor, now: datetime | None = None) -> None:
        self._db = db
        self._since = since
        tree = audit_log.tree(db)
        self._size = tree.size
        self.starts_again = not self._goes_on_from(since, tree)
        hour = max(since.hour, hour_of((now or datetime.now(UTC)) - _LATE_COUNTS_DELAY))
        self.cursor = AuditCursor(size=tree.size, digest=tree.root.hex(), hour=hour)

    def _goes_on_from(self, since: AuditCursor, tree: StoredTree) -> bool:
        if since.size > tree.size:
            return False
        if since.digest == tree.prefix(since.size).root.hex():
            return True
        # A cursor of the first release has the hash of all the leaves, where later ones have their root.
        digest = hashlib.sha256(b"\x00")
        for row in events.read_range(self._db, 0, since.size):
            digest.update(row.leaf)
        return since.digest == digest.hexdigest()

    def events(self) -> Iterator[Event]:
        yield from self._statements(0 if self.starts_again else self._since.size)
        yield from self._accesses()

    def _statements(self, first: int) -> Iterator[Event]:
        names = {row.id: row.name for row in list_policies(self._db)}
        # A mark has no time of its own, and takes that of the statement before it.
        earlier = events.read_range(self._db, 0, first, newest_first=True)
        dated = next((_statement_of(row) for row in earlier if not marks.is_part_of_mark(row.entry)), None)
        for row in events.read_range(self._db, first, self._size):
            statement = _statement_of(row)
            dated = dated if marks.is_part_of_mark(row.entry) else statement
            yield {
                "format": _FORMAT,
                "id": f"{row.position}:{row.leaf.hex()}",
                "time": dated and _time_of(dated),
                "event": statement["type"].split("/")[1] if statement else "lost",
                "policy": names.get(row.policy_id or ""),
                "position": row.position,
                "statement": statement,
            }

    def _accesses(self) -> Iterator[Event]:
        """The access log's counts for hours that are over, so that each is exported once and is final."""
        for row in list_hours(self._db, self._since.hour, self.cursor.hour):
            line = row._asdict()
            name = ":".join((row.hour, row.user_id, row.token_id, row.field))
            yield {"format": _FORMAT, "id": name, "time": line.pop("hour"), "event": "access", **line}


def _statement_of(row: EventRow) -> Event | None:
    return json.loads(row.entry) if row.entry.startswith("{") else None


def _time_of(statement: Event) -> str | None:
    """When a statement was made. Each kind has its own name for that field, but all end in `_at`."""
    made = (
        at for name, at in statement.items() if name.rpartition("_")[2] == "at" and name not in _FUTURE_TIMES
    )
    return max(filter(None, made), default=None)
