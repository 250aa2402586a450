"""One port for two kinds of client: those that start with TLS, and those that start with CONNECT."""

import asyncio
import socket
import ssl
from collections.abc import Callable, Collection, Coroutine, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import structlog

from cpod.config import Config
from cpod.errors import Refusal
from cpod.proxy.http import connection
from cpod.proxy.http.tunnel import ESTABLISHED, MAX_HEAD_BYTES, Tunnel, read_connect, refusal_bytes

log = structlog.get_logger()

_TLS_HANDSHAKE = b"\x16"
_END_OF_HEAD = b"\r\n\r\n"
_GREETING_SECONDS = 30
_DRAINED_READS = 64
MAX_CONNECTIONS = 2048
UNREAD_SECONDS = 120


@dataclass(frozen=True, slots=True)
class ServerContexts:
    direct: ssl.SSLContext
    tunnelled: ssl.SSLContext | None
    tunnelled_hosts: Collection[str]


class Listener:
    def __init__(
        self,
        config: Config,
        certificates: ServerContexts,
        new_handler: Callable[[Tunnel | None], asyncio.Protocol],
    ) -> None:
        self._config = config
        self._certificates = certificates
        self._new_handler = new_handler
        self._loop = asyncio.get_running_loop()
        self._sockets: list[socket.socket] = []
        self._tasks: set[asyncio.Task[None]] = set()
        self._greeting: dict[asyncio.Task[None], None] = {}  # Oldest first.

    def accept_on(self, sockets: Sequence[socket.socket]) -> None:
        """Takes connections from sockets that are already listening, and closes them at the end."""
        for listening in sockets:
            listening.setblocking(False)
            self._sockets.append(listening)
            self._spawn(self._accept(listening))

    def replace_contexts(self, certificates: ServerContexts) -> None:
        self._certificates = certificates

    async def aclose(self) -> None:
        """Stops taking connections. Those that have reached a handler are left to it."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        for listening in self._sockets:
            listening.close()

    def _spawn(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _accept(self, listening: socket.socket) -> None:
        while True:
            try:
                client, _ = await self._loop.sock_accept(listening)
            except ConnectionError:
                continue
            except OSError as error:
                log.warning("accept_failed", error=error.strerror)
                await asyncio.sleep(1)  # Out of file descriptors, most likely.
            else:
                await self._admit(client)

    async def _admit(self, client: socket.socket) -> None:
        """At the limit, a connection that is doing nothing gives way. If all are busy, new ones wait."""
        try:
            while len(connection.OPEN_CONNECTIONS) + len(self._greeting) >= MAX_CONNECTIONS:
                if self._drop_idle():
                    break
                await asyncio.sleep(0.05)
        except asyncio.CancelledError:
            client.close()
            raise
        task = self._spawn(self._greet(client))
        self._greeting[task] = None
        task.add_done_callback(lambda done: self._greeting.pop(done, None))
        await asyncio.sleep(0)  # So that it owns the socket before it can be cancelled.

    def _drop_idle(self) -> bool:
        # A few handshakes under way are healthy clients. A crowd of them is not.
        if len(self._greeting) > MAX_CONNECTIONS // 4:
            oldest = next(iter(self._greeting))
            del self._greeting[oldest]
            return oldest.cancel()
        idle = next((each for each in connection.OPEN_CONNECTIONS if each.is_between_requests), None)
        if idle is not None:
            idle.drop()
        return idle is not None

    async def _greet(self, client: socket.socket) -> None:
        with client, suppress(OSError):  # A client that is slow, gone or does not trust the certificate.
            if hasattr(socket, "TCP_USER_TIMEOUT"):  # Linux ends a connection whose reply is left unread.
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, UNREAD_SECONDS * 1000)
            async with asyncio.timeout(_GREETING_SECONDS):
                tunnel, context = None, self._certificates.direct
                if await self._peek(client, 1) != _TLS_HANDSHAKE:
                    tunnel = await self._answer_connect(client)
                    if tunnel is None or self._certificates.tunnelled is None:
                        return
                    context = self._certificates.tunnelled
            await self._loop.connect_accepted_socket(
                partial(self._new_handler, tunnel),
                socket.socket(fileno=client.detach()),
                ssl=context,
                ssl_handshake_timeout=_GREETING_SECONDS,
            )

    async def _answer_connect(self, client: socket.socket) -> Tunnel | None:
        try:
            tunnel = read_connect(await self._head(client), self._config, self._certificates.tunnelled_hosts)
        except Refusal as refusal:
            log.info("connection_refused", code=refusal.code)
            await self._loop.sock_sendall(client, refusal_bytes(refusal))
            # Closing with bytes unread would reset the connection, and the client might lose the reason.
            client.shutdown(socket.SHUT_WR)
            for _ in range(_DRAINED_READS):
                if not await self._loop.sock_recv(client, MAX_HEAD_BYTES):
                    break
            return None
        await self._loop.sock_sendall(client, ESTABLISHED)
        return tunnel

    async def _head(self, client: socket.socket) -> bytes:
        """Reads up to the blank line and no further, since what follows belongs to TLS."""
        head = b""
        while not head.endswith(_END_OF_HEAD):
            if len(head) >= MAX_HEAD_BYTES:
                raise Refusal("CPOD_TOO_LARGE", f"The headers are longer than {MAX_HEAD_BYTES:,} bytes.")
            seen = head + await self._peek(client, MAX_HEAD_BYTES - len(head))
            before, end, _ = seen.partition(_END_OF_HEAD)
            head += client.recv(len(before + end) - len(head))
        return head

    async def _peek(self, client: socket.socket, size: int) -> bytes:
        readable = asyncio.Event()
        self._loop.add_reader(client.fileno(), readable.set)
        try:
            await readable.wait()
        finally:
            self._loop.remove_reader(client.fileno())
        if waiting := client.recv(size, socket.MSG_PEEK):
            return waiting
        raise ConnectionResetError
