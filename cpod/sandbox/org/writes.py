"""Create, update, upsert and delete. A write that fails changes nothing."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from cpod.sandbox.org.errors import ApiError, SeveralMatches, json_parser_error, not_found
from cpod.sandbox.org.objects import CHILDREN, OBJECTS, parent_of
from cpod.sandbox.org.schema import Field, Row, SObject
from cpod.sandbox.org.state import Org, User
from cpod.sandbox.org.values import checked_id, stored_value, timestamp

Values = Mapping[str, Any]


def key_field(sobject: SObject, name: str) -> Field:
    """The field of that name, if records can be addressed by it."""
    field = sobject.field(name)
    if field is None or not field.id_lookup:
        message = f"Provided external ID field does not exist or is not accessible: {name}"
        raise ApiError("NOT_FOUND", message, status=404)
    return field


def find_by_key(org: Org, sobject: SObject, field: Field, value: Any) -> Row | None:
    """The one live record with this key, if there is one."""
    key = stored_value(field, value)
    if key is None:
        raise ApiError("MISSING_ARGUMENT", f"{field.name} not specified", [])
    rows = org.store.find(sobject, field, [field.key(key)])
    if len(rows) > 1:
        raise SeveralMatches(field.name, [row["Id"] for row in rows])
    return rows[0] if rows else None


class Writer:
    """Writes to an org in one user's name."""

    def __init__(self, org: Org, user: User) -> None:
        self._org = org
        self._store = org.store
        self._user = user
        self._now = timestamp(datetime.now(UTC))

    def create(self, sobject: SObject, values: Values) -> str:
        _require_writable(sobject, "insert")
        changes = self._changes(sobject, values)
        row = {**sobject.defaults, **self._creation_fields(sobject), "OwnerId": self._user.id}
        row |= {name: value for name, value in changes.items() if value is not None}
        self._save(sobject, row)
        self._add_history(sobject, row, {"Field": "created"})
        return str(row["Id"])

    def update(self, sobject: SObject, record_id: str, values: Values) -> str:
        _require_writable(sobject, "update")
        changes = self._changes(sobject, values)
        old = self._existing(sobject, record_id)
        self._save(sobject, old | changes)
        for field in sobject.fields:
            if field.name in changes and changes[field.name] != old.get(field.name):
                shown = {"OldValue": old.get(field.name), "NewValue": changes[field.name]}
                self._add_history(
                    sobject, old, {"Field": field.name, **(shown if field.length <= 255 else {})}
                )
        return str(old["Id"])

    def upsert(self, sobject: SObject, field: Field, key: Any, values: Values) -> tuple[str, bool]:
        """Update the record with this key, or create one. Return its id, and whether it was created."""
        if field.type == "id":
            if key:
                return self.update(sobject, str(key), values), False
            return self.create(sobject, values), True
        if row := find_by_key(self._org, sobject, field, key):
            return self.update(sobject, row["Id"], values), False
        return self.create(sobject, {**values, field.name: key}), True

    def delete(self, sobject: SObject, record_id: str) -> str:
        """Move a record to the recycle bin, with the children that it owns."""
        _require_writable(sobject, "delete")
        row = self._existing(sobject, record_id)
        self._move_to_recycle_bin(sobject, row)
        return str(row["Id"])

    def undelete(self, sobject: SObject, record_id: str) -> str:
        """Bring a record back from the recycle bin, with the children that went with it."""
        row = self._row_in_recycle_bin(sobject, record_id, "UNDELETE_FAILED")
        self._save(sobject, row | {"IsDeleted": False})
        for child, lookup in CHILDREN[sobject.name]:
            for linked in self._store.find(child, lookup, [row["Id"]], deleted=True):
                if not child.writable:
                    self._store.put(child, linked | {"IsDeleted": False})
                elif linked["IsDeleted"] and linked["SystemModstamp"] == row["SystemModstamp"]:
                    self.undelete(child, linked["Id"])
        return str(row["Id"])

    def purge(self, sobject: SObject, record_id: str) -> str:
        """Empty the recycle bin of a record and its children."""
        row = self._row_in_recycle_bin(sobject, record_id, "INVALID_ID_FIELD")
        for child, lookup in CHILDREN[sobject.name]:
            for linked in self._store.find(child, lookup, [row["Id"]], deleted=True):
                if lookup.cascade_delete:
                    self.purge(child, linked["Id"])
        self._store.purge(sobject, row["Id"])
        return str(row["Id"])

    def merge(self, sobject: SObject, master_id: str, record_id: str) -> None:
        """Merge a record into another, which takes over its children."""
        if record_id == master_id:
            raise ApiError("INVALID_ID_FIELD", "A record cannot be merged into itself", [])
        for child, lookup in CHILDREN[sobject.name]:
            if child.writable:
                for linked in self._store.find(child, lookup, [record_id]):
                    self.update(child, linked["Id"], {lookup.name: master_id})
        self.delete(sobject, record_id)

    def _row_in_recycle_bin(self, sobject: SObject, record_id: str, code: str) -> Row:
        row = self._store.get(sobject, checked_id(record_id, sobject.prefix), deleted=True)
        if row is None or not row.get("IsDeleted"):
            raise ApiError(code, "Entity is not in the recycle bin", [])
        return row

    def _move_to_recycle_bin(self, sobject: SObject, row: Row) -> None:
        self._store.put(
            sobject, row | {"IsDeleted": True} | (self._modification_fields() if sobject.writable else {})
        )
        for child, lookup in CHILDREN[sobject.name]:
            for linked in self._store.find(child, lookup, [row["Id"]]):
                if lookup.cascade_delete:
                    self._move_to_recycle_bin(child, linked)
                else:
                    self._store.put(child, {k: v for k, v in linked.items() if k != lookup.name})

    def _existing(self, sobject: SObject, record_id: str) -> Row:
        row = self._store.get(sobject, checked_id(record_id, sobject.prefix), deleted=True)
        if row is None:
            raise not_found()
        if row["IsDeleted"]:
            raise ApiError("ENTITY_IS_DELETED", "entity is deleted", [], 404)
        return row

    def _creation_fields(self, sobject: SObject) -> Row:
        return {
            "Id": self._org.new_id(sobject.prefix),
            "CreatedDate": self._now,
            "CreatedById": self._user.id,
        }

    def _modification_fields(self) -> Row:
        return {"LastModifiedDate": self._now, "LastModifiedById": self._user.id, "SystemModstamp": self._now}

    def _changes(self, sobject: SObject, values: Values) -> Row:
        """What a client sent, validated and keyed by each field's own spelling."""
        changes: Row = {}
        for name, value in values.items():
            field = sobject.field(name) or sobject.lookup(name)
            if field is None:
                raise ApiError("INVALID_FIELD", f"No such column '{name}' on sobject of type {sobject.name}")
            if not field.writable:
                message = f"Unable to create/update fields: {field.name}. Please check the security settings."
                raise ApiError("INVALID_FIELD_FOR_INSERT_UPDATE", message, [field.name])
            if field.name in changes:
                raise json_parser_error(f"Duplicate field: {field.name}")
            if sobject.field(name) is None:
                value = self._linked_id(field, value)
            stored = changes[field.name] = stored_value(field, value)
            if field.parent and stored and not self._store.get(parent_of(field), stored):
                if self._store.get(parent_of(field), stored, deleted=True):
                    raise ApiError("ENTITY_IS_DELETED", "entity is deleted", [])
                raise ApiError("INVALID_CROSS_REFERENCE_KEY", "invalid cross reference id", [])
        return changes

    def _linked_id(self, lookup: Field, link: Any) -> Any:
        """The id of the parent that a link such as `{"ExternalId__c": "a"}` names."""
        if link is None:
            return None
        parent = parent_of(lookup)
        keys = [item for item in link.items() if item[0] != "attributes"] if isinstance(link, dict) else []
        if len(keys) != 1:
            raise ApiError("INVALID_FIELD", f"{lookup.relationship} must hold exactly one external id field")
        name, value = keys[0]
        field = parent.field(name)
        if field is None or not field.id_lookup:
            message = f"Field name provided, {name} is not an External ID or indexed field for {parent.name}"
            raise ApiError("INVALID_FIELD", message, [])
        if row := find_by_key(self._org, parent, field, value):
            return row["Id"]
        message = f"Foreign key external ID: {value} not found for field {field.name} in entity {parent.name}"
        raise ApiError("INVALID_FIELD", message, [])

    def _save(self, sobject: SObject, row: Row) -> None:
        row = (
            row
            | self._modification_fields()
            | {name: row.get(source) for name, source in sobject.formulas.items()}
        )
        if sobject.name_parts:
            row["Name"] = " ".join(filter(None, (row.get("FirstName"), row.get("LastName"))))
        row = {name: value for name, value in row.items() if value is not None}
        if missing := [name for name in sobject.required if name not in row]:
            message = f"Required fields are missing: [{', '.join(missing)}]"
            raise ApiError("REQUIRED_FIELD_MISSING", message, missing)
        for field in sobject.indexed:
            if field.unique and field.name in row:
                self._require_unique(sobject, field, row)
        self._store.put(sobject, row)

    def _require_unique(self, sobject: SObject, field: Field, row: Row) -> None:
        for other in self._store.find(sobject, field, [field.key(row[field.name])]):
            if other["Id"] != row["Id"]:
                message = f"duplicate value found: {field.name} duplicates value on record with id: "
                raise ApiError("DUPLICATE_VALUE", message + other["Id"][:15], [])

    def _add_history(self, sobject: SObject, row: Row, entry: Row) -> None:
        if sobject.history:
            history = OBJECTS[sobject.history]
            link = {history.indexed[0].name: row["Id"]}
            known = {name: value for name, value in entry.items() if value is not None}
            self._store.put(history, history.defaults | self._creation_fields(history) | link | known)


def _require_writable(sobject: SObject, verb: str) -> None:
    if not sobject.writable:
        raise ApiError("INVALID_TYPE_FOR_OPERATION", f"entity type {sobject.name} does not support {verb}")
