"""The HTTP proxy that `cpod run` gives its command, on loopback.

It passes connections to guarded hosts on to cpod. All others go where they would have gone without it: to the
company proxy, or straight to the host. It never opens a client's TLS, so it sees host names and nothing else.
Only a plain request to a plain upstream on this machine passes it in the clear, and goes to cpod by TLS.
"""

import asyncio
import re
import ssl
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import ExitStack, asynccontextmanager, closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from cpod.company_proxy import HttpProxy, is_loopback, proxy_in_environment
from cpod.errors import CpodError, Refusal
from cpod.launch.hosts import GuardedHosts
from cpod.launch.peers import is_other_user
from cpod.proxy.http.tunnel import ESTABLISHED, refusal_bytes

_END_OF_HEAD = b"\r\n\r\n"
_MAX_HEAD_BYTES = 64 * 1024
_CHUNK_BYTES = 256 * 1024
_SECONDS = 30  # For a head to arrive, and for a connection to open.
_MAX_WARNINGS = 20
_REQUEST_LINE = re.compile(r"([A-Z-]+) ([\x21-\x7e]+) (HTTP/1\.[01])")
_FAILURES = (OSError, asyncio.IncompleteReadError, asyncio.LimitOverrunError)

Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]


@dataclass(frozen=True, slots=True)
class _Request:
    """The head of a request to a proxy: a CONNECT, or a plain HTTP request with a whole URL."""

    method: str
    target: str
    version: str
    headers: list[str]
    host: str
    port: int

    @classmethod
    def parse(cls, head: bytes) -> Self:
        line, *headers = head.decode("latin-1").removesuffix("\r\n\r\n").split("\r\n")
        if found := _REQUEST_LINE.fullmatch(line):
            with suppress(ValueError):
                url = urlsplit(f"http://{found[2]}" if found[1] == "CONNECT" else found[2])
                if url.scheme == "http" and url.hostname:
                    return cls(found[1], found[2], found[3], headers, url.hostname, url.port or 80)
        raise Refusal("CPOD_TLS_REQUIRED", "This is an HTTP proxy. Ask for an https URL with CONNECT.")

    @property
    def is_connect(self) -> bool:
        return self.method == "CONNECT"

    def head_for(self, proxy: HttpProxy | None) -> bytes:
        """Returns the head to send on, to another proxy or to the host itself."""
        added = proxy.headers if proxy else {}
        if not self.is_connect:  # The next request may be for another host.
            added["Connection"] = "close"
        dropped = {"proxy-connection", *map(str.lower, added), *([] if proxy else ["proxy-authorization"])}
        kept = [each for each in self.headers if each.partition(":")[0].lower() not in dropped]
        target = self.target if proxy else "/" + re.sub(r"(?i)^http://[^/?]*/?", "", self.target)
        lines = [f"{self.method} {target} {self.version}", *kept, *map(": ".join, added.items())]
        return "\r\n".join(lines).encode("latin-1") + _END_OF_HEAD


class _RequestDetector:
    """Tells from the sizes of a client's TLS records whether it got as far as sending a request."""

    _HEADER_BYTES = 5
    _APPLICATION_DATA = 23
    _LONGEST_WITHOUT_REQUEST = 69  # TLS 1.3 disguises alerts and Finished, the longest, as application data.

    def __init__(self) -> None:
        self._unread = b""

    def finds_request(self, chunk: bytes) -> bool:
        self._unread += chunk
        while len(self._unread) >= self._HEADER_BYTES:
            kind, size = self._unread[0], int.from_bytes(self._unread[3:5])
            if kind == self._APPLICATION_DATA and size > self._LONGEST_WITHOUT_REQUEST:
                return True
            if len(self._unread) < self._HEADER_BYTES + size:
                break
            self._unread = self._unread[self._HEADER_BYTES + size :]
        return False


class Router:
    """Routes a command's connections, and notes whether any request went to cpod."""

    def __init__(
        self,
        cpod: HttpProxy,
        hosts: GuardedHosts,
        ca_file: Path,
        environment: Mapping[str, str],
        warn: Callable[[str], None],
    ) -> None:
        self.has_connected = False  # Whether cpod accepted a tunnel.
        self.has_requested = False  # Whether a request went through one.
        self.has_refused = False  # Whether a request that may be Salesforce's was turned away.
        self._ca_file = ca_file
        self._cpod = cpod
        self._hosts = hosts
        self._environment = environment
        self._warn = warn
        self._warnings: set[str] = set()
        self._tasks: set[asyncio.Task[None]] = set()

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[HttpProxy]:
        """Listens on a free port for the length of the block, and yields the address."""
        server = await asyncio.start_server(self._accept, "127.0.0.1", 0, limit=_MAX_HEAD_BYTES, backlog=1024)
        try:
            yield HttpProxy(*server.sockets[0].getsockname())
        finally:
            server.close()
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.create_task(self._serve((reader, writer)))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _serve(self, client: Streams) -> None:
        reader, writer = client
        with closing(writer), ExitStack() as cleanup, suppress(*_FAILURES):
            is_for_cpod = True
            try:
                request = _Request.parse(await _read_head(reader))
                if self._hosts.includes(request.host, request.port) or self._is_cpod(request):
                    await self._to_cpod(request, client, cleanup)
                else:
                    is_for_cpod = False
                    await self._to_other_host(request, client, cleanup)
            except Refusal as refusal:
                self.has_refused |= is_for_cpod
                self._warn_once(refusal.message)
                writer.write(refusal_bytes(refusal))

    def _is_cpod(self, request: _Request) -> bool:
        """Whether the client calls cpod by its own URL."""
        is_host = request.host == self._cpod.host or all(map(is_loopback, (request.host, self._cpod.host)))
        return request.is_connect and is_host and request.port == self._cpod.port

    async def _to_cpod(self, request: _Request, client: Streams, cleanup: ExitStack) -> None:
        if not request.is_connect:
            await self._to_plain_upstream(request, client, cleanup)
            return
        server = await _connect(self._cpod.host, self._cpod.port, "cpod", cleanup)
        reply = ESTABLISHED
        if not self._is_cpod(request):
            server[1].write(request.head_for(_lent_to(client, self._cpod)))
            reply = await _read_head(server[0])
        client[1].write(reply)
        if reply.startswith(b"HTTP/1.1 200"):
            self.has_connected = True
        else:
            self.has_refused = True
            self._warn_once(_explain_refusal(request, reply))
        detector = _RequestDetector()

        def watch(chunk: bytes) -> None:
            self.has_requested = self.has_requested or detector.finds_request(chunk)

        await _relay(client, server, watch)

    async def _to_plain_upstream(self, request: _Request, client: Streams, cleanup: ExitStack) -> None:
        """Opens a tunnel to cpod on the client's behalf, and sends its plain request through that."""
        upstream = urlsplit(self._hosts.plain_origin or "")
        if not (upstream.hostname and is_loopback(request.host) and request.port == (upstream.port or 80)):
            message = f"cpod refused a request to {request.host}, because it used http and not https."
            raise Refusal("CPOD_TLS_REQUIRED", message, status=403)
        authority = upstream.netloc if upstream.port else f"{upstream.netloc}:443"
        credentials = [each for each in request.headers if each.lower().startswith("proxy-authorization:")]
        connect = replace(request, method="CONNECT", target=authority, headers=credentials)
        server = await _connect(self._cpod.host, self._cpod.port, "cpod", cleanup)
        server[1].write(connect.head_for(_lent_to(client, self._cpod)))
        if not (reply := await _read_head(server[0])).startswith(b"HTTP/1.1 200"):
            raise Refusal("CPOD_HOST_REFUSED", _explain_refusal(request, reply), status=403)
        self.has_connected = True
        context = ssl.create_default_context(cafile=self._ca_file)
        await server[1].start_tls(context, server_hostname=upstream.hostname)
        self.has_requested = True
        server[1].write(request.head_for(None))
        await _relay(client, server, lambda _: None)

    async def _to_other_host(self, request: _Request, client: Streams, cleanup: ExitStack) -> None:
        scheme = "https" if request.is_connect else "http"
        try:
            proxy = proxy_in_environment(self._environment, scheme, request.host, request.port)
        except CpodError as error:
            raise Refusal("CPOD_UPSTREAM_FAILED", str(error), status=502) from None
        if proxy:
            server = await _connect(proxy.host, proxy.port, "the company proxy", cleanup)
        else:
            server = await _connect(request.host, request.port, "the host", cleanup)
        if request.is_connect and not proxy:
            client[1].write(ESTABLISHED)
        else:
            server[1].write(request.head_for(proxy and _lent_to(client, proxy)))
        await _relay(client, server, lambda _: None)

    def _warn_once(self, message: str) -> None:
        if message not in self._warnings and len(self._warnings) < _MAX_WARNINGS:
            self._warnings.add(message)
            self._warn(message)


def _lent_to(client: Streams, proxy: HttpProxy) -> HttpProxy:
    """Returns the proxy without its credentials if the client is another user's. All can reach the port."""
    ports = (client[1].get_extra_info(end)[1] for end in ("peername", "sockname"))
    return replace(proxy, credentials=None) if proxy.credentials and is_other_user(*ports) else proxy


def _explain_refusal(request: _Request, reply: bytes) -> str:
    if b"CPOD_HOST_NOT_CERTIFIED" in reply:
        reason = "The local CA cannot vouch for it. Run `cpod serve --new-ca` once."
    else:
        reason = (
            "Only the upstream and login_hosts of cpod.yaml are served. Give the client the upstream's URL."
        )
    return f"cpod refused a connection to {request.host}:{request.port}. {reason}"


async def _read_head(reader: asyncio.StreamReader) -> bytes:
    return await asyncio.wait_for(reader.readuntil(_END_OF_HEAD), _SECONDS)


async def _connect(host: str, port: int, what: str, cleanup: ExitStack) -> Streams:
    try:
        streams = await asyncio.wait_for(asyncio.open_connection(host, port, limit=_CHUNK_BYTES), _SECONDS)
    except (OSError, UnicodeError) as error:
        message = f"Cannot connect to {what} at {host}:{port} ({type(error).__name__})."
        raise Refusal("CPOD_UPSTREAM_FAILED", message, status=502) from None
    cleanup.callback(streams[1].close)
    return streams


async def _relay(client: Streams, server: Streams, watch: Callable[[bytes], None]) -> None:
    """Copies bytes both ways until the server has finished. `watch` sees what the client sends."""
    sending = asyncio.create_task(_copy(client[0], server[1], watch))
    try:
        await _copy(server[0], client[1], lambda _: None)
    finally:
        sending.cancel()


async def _copy(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, watch: Callable[[bytes], None]
) -> None:
    with suppress(OSError):
        while chunk := await reader.read(_CHUNK_BYTES):
            watch(chunk)
            writer.write(chunk)
            await writer.drain()
    with suppress(OSError):
        if writer.can_write_eof():  # TLS cannot.
            writer.write_eof()
