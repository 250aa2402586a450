"""Rows in memory, with indexes and transactions."""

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
    """What one committed transaction did to one record."""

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
        # When each record was last deleted, by object. An entry outlasts both undeleting and purging.
        self.delete_log: dict[str, dict[str, str]] = defaultdict(dict)
        self.delete_log_start = ""
        self.hidden: set[str] = set()  # Ids that sharing keeps out of queries and the delete log.
        self._tables: dict[str, dict[str, Row]] = {name: {} for name in OBJECTS}
        self._indexes: dict[tuple[str, str], dict[Any, set[str]]] = defaultdict(dict)
        self._undo: list[tuple[SObject, str, Row | None]] = []
        self._depth = 0

    def get(self, sobject: SObject, record_id: str | None, *, deleted: bool = False) -> Row | None:
        row = self._tables[sobject.name].get(record_id or "")
        return row if row and (deleted or not row.get("IsDeleted")) else None

    def scan(self, sobject: SObject, *, deleted: bool = False) -> list[Row]:
        return [row for row in self._tables[sobject.name].values() if deleted or not row.get("IsDeleted")]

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
        self._undo.append((sobject, row["Id"], self._tables[sobject.name].get(row["Id"])))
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
        transaction = Transaction(self, len(self._undo))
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
        written, self._undo = self._undo, []
        for sobject, record_id, _ in written:
            row = self._tables[sobject.name].get(record_id, {})
            if sobject.writable and row.get("IsDeleted"):
                self.delete_log[sobject.name][record_id] = row["SystemModstamp"]
        if not self.listeners:
            return
        before: dict[tuple[SObject, str], Row | None] = {}
        for sobject, record_id, old in written:
            before.setdefault((sobject, record_id), old)
        for (sobject, record_id), old in before.items():
            if sobject.writable and (new := self._tables[sobject.name].get(record_id)):
                for listener in self.listeners:
                    listener(Change(sobject, old, new))

    def undo_to(self, mark: int) -> None:
        while len(self._undo) > mark:
            self._replace(*self._undo.pop())

    def backup(self) -> OrgBackup:
        return {
            name: tuple(rows.values()) for name, rows in self._tables.items() if not name.startswith("User")
        }

    def restore(self, snapshot: OrgBackup) -> None:
        for name, rows in snapshot.items():
            for record_id in list(self._tables[name]):
                self._replace(OBJECTS[name], record_id, None)
            for row in rows:
                self._replace(OBJECTS[name], row["Id"], row)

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
        if row:
            table[record_id] = row
        else:
            del table[record_id]


class Transaction:
    """A handle with which a block of `RowStore.transaction` can undo its own writes."""

    def __init__(self, store: RowStore, mark: int) -> None:
        self._store = store
        self._mark = mark

    def roll_back(self) -> None:
        self._store.undo_to(self._mark)
