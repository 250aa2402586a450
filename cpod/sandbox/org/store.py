"""Rows in memory, with indexes and transactions."""

from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from cpod.sandbox.org.objects import OBJECTS
from cpod.sandbox.org.schema import Field, Row, SObject

OrgBackup = dict[str, tuple[Row, ...]]


@dataclass(frozen=True)
class Change:
    """What a write, or a whole transaction, did to one record."""

    sobject: SObject
    old: Row | None
    new: Row

    @property
    def kind(self) -> str:
        if self.old is None:
            return "CREATE"
        if self.old.get("IsDeleted") == self.new.get("IsDeleted"):
            return "UPDATE"
        return "DELETE" if self.new.get("IsDeleted") else "UNDELETE"


class RowStore:
    """The rows of every object. Reads leave out the recycle bin unless they are given `deleted`."""

    def __init__(self) -> None:
        self.listeners: list[Callable[[Change], None]] = []
        # These hear of every version of a record, also of several in one transaction, and of a restore.
        self.version_listeners: list[Callable[[SObject, Row], None]] = []
        # When each record was last deleted, by object. An entry outlasts both undeleting and purging.
        self.delete_log: dict[str, dict[str, str]] = defaultdict(dict)
        self.delete_log_start = ""
        self.hidden: set[str] = set()  # Ids that sharing keeps out of queries and the delete log.
        self.paused_histories: set[str] = set()  # The history objects whose tracking is off.
        self._tables: dict[str, dict[str, Row]] = {name: {} for name in OBJECTS}
        self._sorted_ids: dict[str, list[str]] = {name: [] for name in OBJECTS}
        self._indexes: dict[tuple[str, str], dict[Any, set[str]]] = defaultdict(dict)
        self._uncommitted: list[Change] = []
        self._depth = 0

    def has_object(self, sobject: SObject) -> bool:
        """A custom object has a history object only while it is tracked. A standard one always has."""
        return not (sobject.name.endswith("__History") and sobject.name in self.paused_histories)

    def is_tracked(self, sobject: SObject) -> bool:
        return sobject.history is not None and sobject.history not in self.paused_histories

    def get(self, sobject: SObject, record_id: str | None, *, deleted: bool = False) -> Row | None:
        row = self._tables[sobject.name].get(record_id or "")
        return row if row and (deleted or not row.get("IsDeleted")) else None

    def scan(self, sobject: SObject, *, deleted: bool = False) -> list[Row]:
        """Every row, in the order of ids, which is oldest first."""
        rows = self.with_ids(sobject, self._sorted_ids[sobject.name])
        return [row for row in rows if deleted or not row.get("IsDeleted")]

    def with_ids(self, sobject: SObject, ids: Iterable[str]) -> Iterator[Row]:
        return map(self._tables[sobject.name].__getitem__, ids)

    def ids_from(self, sobject: SObject, field: Field, lowest: str) -> list[str] | None:
        """The sorted ids of the rows, deleted or not, whose field is at least `lowest`.

        It is None if no index is quicker than a scan.
        """
        ids = self._sorted_ids[sobject.name]
        if field.type == "id":
            return ids[bisect_left(ids, lowest) :]
        if field is not sobject.change_time:
            return None
        # Times are whole seconds, so the index has few keys.
        groups = [group for time, group in self._indexes[sobject.name, field.name].items() if time >= lowest]
        if sum(map(len, groups)) > len(ids) // 2:
            return None
        return sorted(record_id for group in groups for record_id in group)

    def find(
        self, sobject: SObject, field: Field, keys: Iterable[Any], *, deleted: bool = False
    ) -> list[Row]:
        """Rows whose Id or indexed field has one of these keys, oldest first."""
        if field.type == "id":
            ids = set(keys)
        else:
            index = self._indexes[sobject.name, field.name]
            ids = {record_id for key in keys for record_id in index.get(key, ())}
        return [row for record_id in sorted(ids) if (row := self.get(sobject, record_id, deleted=deleted))]

    def put(self, sobject: SObject, row: Row) -> None:
        self._uncommitted.append(Change(sobject, self._tables[sobject.name].get(row["Id"]), row))
        self._replace(sobject, row["Id"], row)
        if not self._depth:
            self._commit()

    def purge(self, sobject: SObject, record_id: str) -> None:
        """Remove a record for good. No transaction brings it back."""
        if stamp := self._tables[sobject.name][record_id].get("SystemModstamp"):
            self.delete_log[sobject.name][record_id] = stamp
        self._replace(sobject, record_id, None)

    @contextmanager
    def transaction(self) -> Iterator["Transaction"]:
        """Keep the block's writes unless it raises or rolls back. Transactions nest."""
        transaction = Transaction(self, len(self._uncommitted))
        self._depth += 1
        try:
            yield transaction
        except BaseException:
            transaction.roll_back()
            raise
        finally:
            self._depth -= 1
            if not self._depth:
                self._commit()

    def _commit(self) -> None:
        writes = [write for write in self._uncommitted if write.sobject.writable]
        self._uncommitted = []
        before: dict[tuple[SObject, str], Row | None] = {}
        for write in writes:
            before.setdefault((write.sobject, write.new["Id"]), write.old)
        for (sobject, record_id), old in before.items():
            if new := self._tables[sobject.name].get(record_id):
                if new.get("IsDeleted"):
                    self.delete_log[sobject.name][record_id] = new["SystemModstamp"]
                for listener in self.listeners:
                    listener(Change(sobject, old, new))
        self._report_versions(writes)

    def _report_versions(self, writes: list[Change]) -> None:
        for write in writes:
            for listener in tuple(self.version_listeners):
                listener(write.sobject, write.new)

    def undo_to(self, mark: int) -> None:
        while len(self._uncommitted) > mark:
            write = self._uncommitted.pop()
            self._replace(write.sobject, write.new["Id"], write.old)

    def backup(self) -> OrgBackup:
        return {
            name: tuple(self.scan(sobject, deleted=True))
            for name, sobject in OBJECTS.items()
            if not name.startswith("User")
        }

    def restore(self, snapshot: OrgBackup, stamps: Row) -> None:
        """Replace all rows with those of a backup. Each record that this changes also gets `stamps`."""
        writes = []
        for name, rows in snapshot.items():
            sobject, table = OBJECTS[name], self._tables[name]
            for record_id in sorted(table.keys() - {row["Id"] for row in rows}, reverse=True):
                self._replace(sobject, record_id, None)
            for row in rows:
                if row != (old := table.get(row["Id"])):
                    writes.append(Change(sobject, old, row | stamps if sobject.writable else row))
                    self._replace(sobject, row["Id"], writes[-1].new)
        self._report_versions([write for write in writes if write.sobject.writable])

    def _replace(self, sobject: SObject, record_id: str, row: Row | None) -> None:
        table = self._tables[sobject.name]
        old = table.get(record_id, {})
        for field in sobject.indexed:
            index = self._indexes[sobject.name, field.name]
            if field.name in old:
                key = field.key(old[field.name])
                index[key].discard(record_id)
                if not index[key]:
                    del index[key]
            if row and field.name in row:
                index.setdefault(field.key(row[field.name]), set()).add(record_id)
        ids = self._sorted_ids[sobject.name]
        if row:
            table[record_id] = row
            if not old:
                insort(ids, record_id)
        else:
            del table[record_id]
            del ids[bisect_left(ids, record_id)]


class Transaction:
    """A handle with which a block of `RowStore.transaction` can undo its own writes."""

    def __init__(self, store: RowStore, mark: int) -> None:
        self._store = store
        self._mark = mark

    def roll_back(self) -> None:
        self._store.undo_to(self._mark)
