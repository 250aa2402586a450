"""The sandbox as a server, and as an object that tests can look inside."""

import asyncio
import gzip
import ssl
import threading
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from cpod.sandbox import bulk, oauth, search, soap, streaming, ui
from cpod.sandbox.org.ids import full_id, make_id
from cpod.sandbox.org.objects import find_object
from cpod.sandbox.org.state import DEFAULT_TOKEN, Org
from cpod.sandbox.org.store import OrgBackup
from cpod.sandbox.rest import http as rest
from cpod.sandbox.tooling import Setup

DEFAULT_ORG_ID = make_id("00D", 1)
MAX_URI_BYTES = 16_384
MAX_BODY_BYTES = 150_000_000
# Far above MAX_URI_BYTES, so that a long URI gets Salesforce's 414 and not the HTTP parser's 400.
_MAX_LINE_BYTES = 1 << 20
_API_FAMILIES = (
    oauth.register,
    bulk.register,
    soap.register,
    ui.register,
    search.register,
    streaming.register,
    rest.register,
)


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
    """

    def __init__(self, org_id: str = DEFAULT_ORG_ID, *, record: bool = False) -> None:
        self.org_id = full_id(org_id) or org_id
        self.token = DEFAULT_TOKEN
        self.requests: list[Received] = []
        self.my_domain: str | None = None  # The host that logins name. By default, the one that was asked.
        self._record = record
        self._org = Org(self.org_id)
        self.setup = Setup(self._org)

    def add_user(self, username: str) -> str:
        """Add a user, and return an access token of theirs."""
        with self._org.lock:
            return self._org.log_in(self._org.add_user(username))

    def rows(self, object_name: str, *, deleted: bool = False) -> list[dict[str, Any]]:
        """Every field of every record, oldest first. `deleted` adds those in the recycle bin."""
        sobject = find_object(object_name)
        if sobject is None:
            raise ValueError(f"The sandbox has no object named {object_name!r}")
        with self._org.lock:
            rows = self._org.store.scan(sobject, deleted=deleted)
        return [{field.name: sobject.read(row, field) for field in sobject.fields} for row in rows]

    def hide(self, *record_ids: str) -> None:
        """Keep just these records out of queries, as sharing would. Users then lack View All Data."""
        with self._org.lock:
            self._org.hide(record_ids)

    def backup(self) -> OrgBackup:
        """A copy of all records, history and the recycle bin, for `restore`.

        Users and logins are left out.
        """
        with self._org.lock:
            return self._org.store.backup()

    def restore(self, backup: OrgBackup) -> None:
        """Put the records back as they were when `backup` was taken."""
        with self._org.lock:
            self._org.store.restore(backup)

    def app(self) -> web.Application:
        """The aiohttp application, to serve on an event loop of your own."""

        @web.middleware
        async def around_every_api(request: web.Request, handler: Handler) -> web.StreamResponse:
            if self.my_domain:
                request = request.clone(host=self.my_domain)
            await self._record_and_check(request)
            return _compressed(request, await handler(request))

        app = web.Application(
            middlewares=[around_every_api],
            client_max_size=MAX_BODY_BYTES,
            handler_args={"max_line_size": _MAX_LINE_BYTES, "max_field_size": _MAX_LINE_BYTES},
        )
        self.setup.register(app)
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

    async def _record_and_check(self, request: web.Request) -> None:
        """Record the request, and refuse it if no API would get to see it."""
        body = b""
        try:
            body = await request.read()
        except web.RequestPayloadError:
            raise web.HTTPBadRequest(text="The body does not match its Content-Encoding") from None
        finally:
            if self._record:
                self.requests.append(Received(request.method, request.raw_path, request.headers, body))
        if len(request.raw_path.encode(errors="replace")) > MAX_URI_BYTES:
            raise web.HTTPRequestURITooLong


def _compressed(request: web.Request, response: web.StreamResponse) -> web.StreamResponse:
    if isinstance(response, web.Response) and isinstance(response.body, bytes):
        accepted = request.headers.get("Accept-Encoding", "").lower()
        for coding, codec in (("gzip", gzip), ("deflate", zlib)):
            if coding in accepted:
                response.body = codec.compress(response.body, 1)
                response.headers["Content-Encoding"] = coding
                break
    return response
