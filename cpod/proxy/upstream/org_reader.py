"""What cpod asks Salesforce on a caller's behalf: describes, and which record a write is for."""

import asyncio
import re
import time
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import orjson

from cpod.caching import SingleFlight, trim_cache
from cpod.catalog import records
from cpod.catalog.aio import ThreadedCatalog
from cpod.errors import Refusal
from cpod.proxy.upstream.client import Upstream, UpstreamFailure
from cpod.proxy.upstream.identity import Caller, invalid_session
from cpod.salesforce import jsonbody, lookups
from cpod.salesforce.schema import FieldSchema, ObjectSchema, SchemaNeeded
from cpod.salesforce.values import as_text

T = TypeVar("T")
OrgRecord = dict[str, Any]  # A record's fields, by lower-case name.

_DESCRIBE_SECONDS = 900
_RECHECK_SECONDS = 5
_MAX_DESCRIBES = 2000
_MAX_PER_REQUEST = 100
# Refusals that a newly added object or field, or a newly widened one, would lift.
_MAYBE_OUTDATED = frozenset({"INVALID_FIELD", "NOT_FOUND", "STRING_TOO_LONG", "CPOD_FIELD_UNFIT"})


class _Described(NamedTuple):
    schema: ObjectSchema | None
    at: float


class DescribeCache:
    """Kept per user and API version, since both change which fields a describe shows."""

    def __init__(self, upstream: Upstream, catalog: ThreadedCatalog) -> None:
        self.upstream = upstream
        self.catalog = catalog
        self.known: dict[tuple[str, str, str], _Described] = {}
        self.asking: SingleFlight[tuple[str, str, str], _Described] = SingleFlight()
        self.seen_fields: set[str] = set()


class OrgReader:
    """The org as one request's caller sees it."""

    def __init__(self, describes: DescribeCache, caller: Caller | None, version: str) -> None:
        self._describes = describes
        self._caller = caller
        self._version = version
        self._used: dict[str, _Described] = {}
        self._not_before = time.monotonic() - _DESCRIBE_SECONDS

    def get(self, object_name: str) -> ObjectSchema | None:
        name = object_name.lower()
        if name not in self._used:
            described = self._describes.known.get(self._key(name))
            if described is None or described.at < self._not_before:
                raise SchemaNeeded(name)
            self._used[name] = described
        return self._used[name].schema

    async def with_schemas(self, decision: Callable[[], T], *, in_thread: bool = False) -> T:
        """Runs a decision that reads schemas from this org, describing objects as it asks for them."""
        rechecked = False
        while True:
            try:
                return await asyncio.to_thread(decision) if in_thread else decision()
            except SchemaNeeded as needed:
                if len(self._used) >= _MAX_PER_REQUEST:
                    raise Refusal("CPOD_TOO_LARGE", "The request involves too many objects.") from None
                name = needed.object_name.lower()
                self._used[name] = await self._describes.asking.run(
                    self._key(name), partial(self._describe, name)
                )
            except Refusal as refusal:
                if rechecked or refusal.code not in _MAYBE_OUTDATED:
                    raise
                rechecked, self._not_before, self._used = True, time.monotonic() - _RECHECK_SECONDS, {}

    async def fields_never_seen(self, schema: ObjectSchema, fields: Collection[str]) -> list[str]:
        """Those of an object's fields that neither this describe nor anyone's earlier one has shown."""
        origins = {f"{schema.name.lower()}.{name}": name for name in fields}
        if not origins.keys() <= self._describes.seen_fields:
            shown = [origin for origin, name in origins.items() if name in schema.fields]
            self._describes.seen_fields = await self._describes.catalog.write(records.mark_fields_seen, shown)
        return sorted(name for origin, name in origins.items() if origin not in self._describes.seen_fields)

    async def find_records(
        self, schema: ObjectSchema, key: FieldSchema, values: Collection[str], fields: Sequence[str] = ()
    ) -> dict[str, list[OrgRecord]]:
        """The records that have each of these canonical values in their key field."""
        found: dict[str, list[OrgRecord]] = {}
        for query in lookups.lookup_queries(schema.name, key, values, fields):
            target = f"/services/data/{self._version}/query?q={query}"
            while target:
                status, body = await self._fetch(target)
                if status != 200:
                    raise _failure(status, body, f"look up {schema.name} by {key.name}")
                try:
                    page = jsonbody.parse(body)
                    for record in page["records"]:
                        stored = {name.lower(): value for name, value in record.items()}
                        value = lookups.canonical_value(
                            as_text(stored[key.name.lower()], key.name) or "", key
                        )
                        found.setdefault(value or "", []).append(stored)
                    target = str(page.get("nextRecordsUrl") or "")
                except (Refusal, LookupError, TypeError, AttributeError):
                    raise UpstreamFailure("a query result could not be read") from None
                if target and not target.startswith("/"):
                    raise UpstreamFailure("the next page is on another host")
        return found

    async def update_record(self, schema: ObjectSchema, record_id: str, fields: dict[str, str]) -> None:
        if self._caller is None:
            raise invalid_session()
        target = f"/services/data/{self._version}/sobjects/{schema.name}/{record_id}"
        headers = {"Authorization": f"Bearer {self._caller.credential}", "Content-Type": "application/json"}
        with await self._describes.upstream.send("PATCH", target, headers, orjson.dumps(fields)) as reply:
            if reply.status >= 300:
                raise _failure(reply.status, await reply.body(), f"update {schema.name}")

    def _key(self, name: str) -> tuple[str, str, str]:
        if self._caller is None:
            raise invalid_session()
        return self._caller.user_id, self._version, name

    async def _describe(self, name: str) -> _Described:
        schema = None
        if re.fullmatch(r"\w{1,255}", name, re.ASCII):
            status, body = await self._fetch(f"/services/data/{self._version}/sobjects/{name}/describe")
            if status == 200:
                schema = await asyncio.to_thread(_parse_describe, body)
            elif status != 404:
                raise _failure(status, body, f"describe {name}")
        described = self._describes.known[self._key(name)] = _Described(schema, time.monotonic())
        trim_cache(self._describes.known, _MAX_DESCRIBES)
        return described

    async def _fetch(self, target: str) -> tuple[int, bytes]:
        if self._caller is None:
            raise invalid_session()
        return await self._describes.upstream.fetch(target, self._caller.credential)


def _parse_describe(body: bytes) -> ObjectSchema:
    try:
        return ObjectSchema.from_describe(orjson.loads(body))
    except (ValueError, LookupError, TypeError, AttributeError):
        raise UpstreamFailure("a describe could not be read") from None


def _failure(status: int, body: bytes, purpose: str) -> Exception:
    """Passes on Salesforce's code, such as REQUEST_LIMIT_EXCEEDED. Its message may quote a value."""
    if status == 401:
        return invalid_session()
    code = re.search(rb'"errorCode"\s*:\s*"([A-Z_]+)"', body)
    if code and 400 <= status < 500:
        return Refusal(code[1].decode(), f"cpod had to {purpose}, and Salesforce refused.", status=status)
    return UpstreamFailure(f"status {status} when cpod tried to {purpose}")
