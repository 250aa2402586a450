"""The sandbox as a server, and as an object that tests can look inside."""

import asyncio
import gzip
import re
import ssl
import threading
import zlib
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, TypeVar

from aiohttp import web
from aiohttp.typedefs import Handler
from yarl import URL

from cpod.sandbox import bulk, oauth, search, soap, streaming, ui
from cpod.sandbox.bulk.work import WorkQueue
from cpod.sandbox.failures import Failure
from cpod.sandbox.org.copies import Copier, LeadConversion
from cpod.sandbox.org.errors import ApiError
from cpod.sandbox.org.ids import full_id, make_id
from cpod.sandbox.org.objects import OBJECTS, find_object, object_of
from cpod.sandbox.org.schema import Row, SObject
from cpod.sandbox.org.state import DEFAULT_TOKEN, Org, Trigger
from cpod.sandbox.org.store import OrgBackup
from cpod.sandbox.org.values import timestamp
from cpod.sandbox.org.writes import Writer
from cpod.sandbox.rest import http as rest
from cpod.sandbox.tooling import Setup

DEFAULT_ORG_ID = make_id("00D", 1)
MAX_URI_BYTES = 16_384
MAX_BODY_BYTES = 150_000_000
# Far above MAX_URI_BYTES, so that a long URI gets Salesforce's 414 and not the HTTP parser's 400.
_MAX_LINE_BYTES = 1 << 20
_API_FAMILIES = (
    oauth.register,
    soap.register,
    ui.register,
    search.register,
    streaming.register,
    rest.register,
)
_ORGANIZATION = {
    "Name": "Sandbox",
    "OrganizationType": "Developer Edition",
    "IsSandbox": True,
    "InstanceName": "CS1",
}
_Hook = TypeVar("_Hook")


@dataclass(frozen=True)
class Received:
    """A request as it arrived, but with its body decompressed."""

    method: str
    target: str
    headers: Mapping[str, str]
    body: bytes


class Sandbox:
    """An imitation Salesforce org in memory, with the HTTP server for its APIs.

    Serve it with `running` or `app`, and call it with `token` as the access token. A test can then look at
    what it stores with `rows`, and, if `record` is set, at every request that it received in `requests`.

    `convert_lead`, `merge`, `clone`, `purge` and `restore` stand for what happens inside Salesforce, past any
    proxy. They raise ValueError where Salesforce would refuse.
    """

    def __init__(self, org_id: str = DEFAULT_ORG_ID, *, record: bool = False) -> None:
        self.org_id = full_id(org_id) or org_id
        self.token = DEFAULT_TOKEN
        self.requests: list[Received] = []
        self.my_domain: str | None = None  # The host that logins name. By default, the one that was asked.
        self._record = record
        self._org = Org(self.org_id)
        self._org.store.put(OBJECTS["Organization"], {"Id": self.org_id, **_ORGANIZATION})
        self.setup = Setup(self._org)
        self._job_queue = WorkQueue()
        self._failures: list[Failure] = []
        self._request_hooks: list[Callable[[Received], object]] = []

    def add_user(self, username: str) -> str:
        """Add a user, and return an access token of theirs."""
        with self._org.lock:
            return self._org.log_in(self._org.add_user(username))

    def rows(self, object_name: str, *, deleted: bool = False) -> list[dict[str, Any]]:
        """Every field of every record, oldest first. `deleted` adds those in the recycle bin."""
        sobject = _object_named(object_name)
        with self._org.lock:
            rows = self._org.store.scan(sobject, deleted=deleted)
        return [sobject.read_all(row) for row in rows]

    def hide(self, *record_ids: str) -> None:
        """Keep just these records out of queries, as sharing would.

        Users then lack View All Data and Manage Data Integrations.
        """
        with self._org.lock:
            self._org.hide(record_ids)

    def backup(self) -> OrgBackup:
        """A copy of all records, history and the recycle bin, for `restore`.

        Users, logins and the Organization are left out.
        """
        with self._org.lock:
            return {name: rows for name, rows in self._org.store.backup().items() if name != "Organization"}

    def restore(self, backup: OrgBackup, touch: bool = False) -> None:
        """Put the records back as they were when `backup` was taken.

        With `touch`, each record that this changes counts as modified now, as in a restore through the API.
        """
        with self._org.lock:
            stamps = dict.fromkeys(("SystemModstamp", "LastModifiedDate"), timestamp(datetime.now(UTC)))
            self._org.store.restore(backup, stamps if touch else {})

    def convert_lead(
        self, lead_id: str, contact_id: str | None = None, account_id: str | None = None
    ) -> tuple[str, str]:
        """Convert a lead, and return the ids of its contact and account.

        Only the empty fields of an existing contact or account are filled. A contact keeps its account.
        """
        with self._inside_salesforce():
            return self._copier().convert_lead(LeadConversion(lead_id, contact_id, account_id))

    def merge(self, master_id: str, *loser_ids: str) -> None:
        """Merge records into a master, which takes their children, and their values for its empty fields."""
        with self._inside_salesforce():
            self._copier().merge_and_fill(_writable_object_of(master_id), master_id, loser_ids)

    def clone(self, record_id: str) -> str:
        """Copy a record, except for its unique fields, and return the copy's id."""
        with self._inside_salesforce():
            return self._copier().clone(_writable_object_of(record_id), record_id)

    def purge(self, record_id: str) -> None:
        """Remove a record for good, with its history, whether or not it is in the recycle bin."""
        with self._inside_salesforce():
            sobject, writer = _writable_object_of(record_id), Writer(self._org, self._org.default_user)
            if self._org.store.get(sobject, full_id(record_id)):
                writer.delete(sobject, record_id, force=True)
            writer.purge(sobject, record_id)

    def track_history(self, object_name: str, enabled: bool) -> None:
        """Turn an object's field history off or on. What it already has is kept."""
        history = _object_named(object_name).history
        if history is None:
            raise ValueError(f"The sandbox keeps no history of {object_name}")
        with self._org.lock:
            if enabled:
                self._org.store.paused_histories.discard(history)
            else:
                self._org.store.paused_histories.add(history)

    def add_trigger(self, object_name: str, function: Trigger) -> Callable[[], None]:
        """Call `function(new_row, old_row)` before each create and update. Return a function that stops this.

        The rows are as `rows` gives them, and `old_row` is None on a create. The function may edit `new_row`,
        or raise to reject the record.
        """
        return self._add_hook(self._org.triggers[_object_named(object_name).name], function)

    def on_save(self, function: Callable[[str, dict[str, Any]], object]) -> Callable[[], None]:
        """Call `function(object_name, row)` with each version of a record, once it is committed.

        The row is as `rows` gives it. Field history is not reported. Return a function that stops this.
        """

        def report(sobject: SObject, row: Row) -> None:
            function(sobject.name, sobject.read_all(row))

        return self._add_hook(self._org.store.version_listeners, report)

    def on_request(self, function: Callable[[Received], object]) -> Callable[[], None]:
        """Call `function` before each request is handled. Return a function that stops this.

        Each call has a thread of its own, so it may block while other requests are served.
        """
        return self._add_hook(self._request_hooks, function)

    def fail_next(
        self, method: str, path_pattern: str, status: int, *, after_saving: bool = False, times: int = 1
    ) -> Callable[[], None]:
        """Answer the next `times` requests whose target has a match of `path_pattern` with an error.

        With `after_saving` they are carried out first. Return a function that cancels the failures still due.
        """
        if not 400 <= status <= 599 or times < 1:
            raise ValueError("status must be from 400 to 599, and times at least 1")
        failure = Failure(method.upper(), re.compile(path_pattern), status, after_saving, times)
        return self._add_hook(self._failures, failure)

    def pause_jobs(self) -> None:
        """Leave Bulk 2.0 ingest jobs and Bulk 1.0 batches in the queue until `run_jobs`."""
        with self._org.lock:
            self._job_queue.pause()

    def run_jobs(self) -> None:
        """Run the queued Bulk work in the order of its arrival, and end the pause."""
        with self._org.lock:
            self._job_queue.resume()

    def app(self) -> web.Application:
        """The aiohttp application, to serve on an event loop of your own."""

        @web.middleware
        async def around_every_api(request: web.Request, handler: Handler) -> web.StreamResponse:
            target = request.raw_path
            if target.startswith("//"):
                request, handler = await _with_one_slash(request)
            if self.my_domain:
                request = request.clone(host=self.my_domain)
            received = await self._record_and_check(request, target)
            for hook in tuple(self._request_hooks):
                await _call_in_thread(hook, received)
            return _compressed(request, await self._answer(request, handler))

        app = web.Application(
            middlewares=[around_every_api],
            client_max_size=MAX_BODY_BYTES,
            handler_args={"max_line_size": _MAX_LINE_BYTES, "max_field_size": _MAX_LINE_BYTES},
        )
        self.setup.register(app)
        bulk.register(app, self._org, self._job_queue)
        for register in _API_FAMILIES:
            register(app, self._org)
        return app

    @contextmanager
    def running(self, port: int = 0, ssl_context: ssl.SSLContext | None = None) -> Iterator[str]:
        """Serve on 127.0.0.1 from a background thread, and yield the base URL."""
        loop = asyncio.new_event_loop()
        thread = threading.Thread(target=loop.run_forever, name="cpod-sandbox", daemon=True)
        runner = web.AppRunner(self.app(), access_log=None, shutdown_timeout=1)

        async def start() -> None:
            await runner.setup()
            await web.TCPSite(runner, "127.0.0.1", port, ssl_context=ssl_context).start()

        thread.start()
        try:
            asyncio.run_coroutine_threadsafe(start(), loop).result()
            yield f"{'https' if ssl_context else 'http'}://127.0.0.1:{runner.addresses[0][1]}"
        finally:
            asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result()
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            loop.close()

    @contextmanager
    def _inside_salesforce(self) -> Iterator[None]:
        try:
            with self._org.lock:
                yield
        except ApiError as error:
            raise ValueError(f"{error.code}: {error.message}") from error

    def _copier(self) -> Copier:
        return Copier(self._org, self._org.default_user)

    def _add_hook(self, hooks: list[_Hook], hook: _Hook) -> Callable[[], None]:
        def remove() -> None:
            with self._org.lock, suppress(ValueError):
                hooks.remove(hook)

        with self._org.lock:
            hooks.append(hook)
        return remove

    async def _record_and_check(self, request: web.Request, target: str) -> Received:
        """Record the request, and refuse it if no API would get to see it."""
        body = b""
        try:
            body = await request.read()
        except web.RequestPayloadError:
            raise web.HTTPBadRequest(text="The body does not match its Content-Encoding") from None
        finally:
            received = Received(request.method, target, request.headers, body)
            if self._record:
                self.requests.append(received)
        if len(target.encode(errors="replace")) > MAX_URI_BYTES:
            raise web.HTTPRequestURITooLong
        return received

    async def _answer(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        failure = self._take_failure(request)
        if failure is None:
            return await handler(request)
        if failure.after_saving:
            with suppress(web.HTTPException):
                await handler(request)
        return failure.response(request)

    def _take_failure(self, request: web.Request) -> Failure | None:
        with self._org.lock:
            failure = next((each for each in self._failures if each.matches(request)), None)
            if failure:
                failure.times -= 1
                if not failure.times:
                    self._failures.remove(failure)
        return failure


def _object_named(name: str) -> SObject:
    if sobject := find_object(name):
        return sobject
    raise ValueError(f"The sandbox has no object named {name!r}")


def _writable_object_of(record_id: str) -> SObject:
    sobject = object_of(record_id)
    if sobject is None or not sobject.writable:
        raise ValueError(f"{record_id!r} is not the id of a record that can be changed")
    return sobject


async def _with_one_slash(request: web.Request) -> tuple[web.Request, Handler]:
    """Route a request for `//services/…` as Salesforce does, like one for `/services/…`."""
    request = request.clone(rel_url=URL("/" + request.raw_path.lstrip("/"), encoded=True))
    match = await request.app.router.resolve(request)
    request.match_info.clear()
    request.match_info.update(match)
    return request, match.handler


async def _call_in_thread(hook: Callable[[Received], object], received: Received) -> None:
    """A pool of threads would not do: hooks that wait for later requests could use it up."""
    outcome: Future[object] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(hook(received))
        except BaseException:
            outcome.set_exception(web.HTTPInternalServerError(text="An on_request function failed"))
            raise  # Python prints what ends a thread, and pytest reports it.

    threading.Thread(target=run, name="cpod-sandbox-hook", daemon=True).start()
    await asyncio.wrap_future(outcome)


def _compressed(request: web.Request, response: web.StreamResponse) -> web.StreamResponse:
    if isinstance(response, web.Response) and isinstance(response.body, bytes):
        accepted = request.headers.get("Accept-Encoding", "").lower()
        for coding, codec in (("gzip", gzip), ("deflate", zlib)):
            if coding in accepted:
                response.body = codec.compress(response.body, 1)
                response.headers["Content-Encoding"] = coding
                break
    return response
