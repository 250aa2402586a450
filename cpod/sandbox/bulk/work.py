"""What both Bulk APIs do with records, apart from how they are written down."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from cpod.sandbox.org.errors import ApiError
from cpod.sandbox.org.objects import find_object, parent_of
from cpod.sandbox.org.query import run_query
from cpod.sandbox.org.records import Record
from cpod.sandbox.org.schema import SObject
from cpod.sandbox.org.soql import FieldTerm, parse
from cpod.sandbox.org.state import Org, User
from cpod.sandbox.org.values import timestamp
from cpod.sandbox.org.writes import Writer, key_field

WRITES = ("insert", "update", "upsert", "delete", "hardDelete")
QUERIES = ("query", "queryAll")


class WorkQueue:
    """Runs the work of jobs at once, or keeps it in order while it is paused. Use it under the org's lock."""

    def __init__(self) -> None:
        self._is_paused = False
        self._waiting: list[tuple[str, Callable[[], None]]] = []

    def submit(self, job_id: str, work: Callable[[], None]) -> None:
        if self._is_paused:
            self._waiting.append((job_id, work))
        else:
            work()

    def drop(self, job_id: str) -> None:
        self._waiting = [(owner, work) for owner, work in self._waiting if owner != job_id]

    def pause(self) -> None:
        self._is_paused = True

    def resume(self) -> None:
        self._is_paused = False
        while self._waiting:
            _, work = self._waiting.pop(0)
            work()


@dataclass(frozen=True)
class RowOutcome:
    """What became of one row of an upload: its record's id, or the error that rejected it."""

    id: str | None
    created: bool = False
    error: ApiError | None = None

    @property
    def error_text(self) -> str:
        error = self.error
        return f"{error.code}:{error.message}:{' '.join([*(error.fields or ()), '--'])}" if error else ""


@dataclass(frozen=True)
class JobTask:
    """What a job does, and in whose name."""

    org: Org
    user: User
    sobject: SObject
    operation: str
    key: str | None  # The external id field of an upsert.

    def info(self, job_id: str) -> dict[str, Any]:
        now = timestamp(datetime.now(UTC))
        return {
            "id": job_id,
            "operation": self.operation,
            "object": self.sobject.name,
            "createdById": self.user.id,
            "createdDate": now,
            "systemModstamp": now,
            "state": "Open",
            **({"externalIdFieldName": self.key} if self.key else {}),
            "concurrencyMode": "Parallel",
        }

    def check_columns(self, names: list[str]) -> None:
        for name in names:
            relationship, dot, field = name.rpartition(":")[2].partition(".")
            lookup = self.sobject.lookup(relationship)
            if not ((lookup and parent_of(lookup).field(field)) if dot else self.sobject.field(name)):
                raise invalid_batch(f"Field name not found : {name}")
        if self.operation in ("delete", "hardDelete") and [name.lower() for name in names] != ["id"]:
            raise invalid_batch("The 'delete' batch must contain only ids")

    def apply(self, record: Mapping[str, Any]) -> RowOutcome:
        """Insert, update, upsert or delete one record."""
        writer, key = Writer(self.org, self.user), (self.key or "id").lower()
        given = next((value for name, value in record.items() if name.lower() == key), None)
        values = {name: value for name, value in record.items() if name.lower() not in (key, "attributes")}
        try:
            if self.key:
                return RowOutcome(*writer.upsert(self.sobject, key_field(self.sobject, key), given, values))
            if self.operation == "insert":
                if given:
                    raise ApiError("INVALID_FIELD_FOR_INSERT_UPDATE", "cannot specify Id in an insert call")
                return RowOutcome(writer.create(self.sobject, values), created=True)
            if not given:
                raise ApiError("MISSING_ARGUMENT", "Id not specified in an update call")
            if self.operation == "update":
                return RowOutcome(writer.update(self.sobject, str(given), values))
            return RowOutcome(writer.delete(self.sobject, str(given)))
        except ApiError as error:
            return RowOutcome(None, error=error)


def new_task(org: Org, user: User, request: Mapping[str, Any], operations: tuple[str, ...]) -> JobTask:
    """The task that a request to create a job asks for, which must be one of `operations`."""
    sobject, operation = find_object(str(request.get("object"))), request.get("operation")
    if sobject is None:
        raise invalid_job(f"Unable to find object: {request.get('object')}")
    if operation not in operations:
        raise invalid_job(f"Invalid job operation: {operation}")
    key = None
    if operation == "upsert":
        field = sobject.field(str(request.get("externalIdFieldName")))
        if field is None or not field.id_lookup:
            raise invalid_job(f"External ID was blank or does not match an indexed field for {sobject.name}")
        key = field.name
    return JobTask(org, user, sobject, operation, key)


def run_bulk_query(org: Org, soql: str, operation: str) -> tuple[list[str], list[Record]]:
    """Run a query within the Bulk APIs' limits, and return its column names and records."""
    query = parse(soql)
    terms = [term for term in query.select if isinstance(term, FieldTerm) and not term.function]
    if query.group or len(terms) < len(query.select):
        raise ApiError("API_ERROR", "Aggregates, functions and child queries are not supported in Bulk Query")
    result = run_query(org.store, soql, deleted=operation == "queryAll")
    records = result.page(0, result.total)
    if any(isinstance(value, dict) for record in records for value in record.fields.values()):
        raise ApiError("API_ERROR", "Selecting compound data not supported in Bulk Query")
    spelled = {path.lower(): path for record in records[:1] for path, _ in flatten(record)}
    alias = f"{query.sources[0].alias or query.sources[0].path}.".lower()
    paths = [term.path[len(alias) :] if term.path.lower().startswith(alias) else term.path for term in terms]
    return [spelled.get(path.lower(), path) for path in paths], records


def flatten(record: Record, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """A record's values by path, with those of its parents as in `Account.Name`."""
    for name, value in record.fields.items():
        if isinstance(value, Record):
            yield from flatten(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def invalid_job(message: str) -> ApiError:
    return ApiError("InvalidJob", message)


def invalid_batch(message: str) -> ApiError:
    return ApiError("InvalidBatch", message)
