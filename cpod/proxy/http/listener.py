"""Accepts two kinds of client on one port: those that start with TLS, and those that start with CONNECT."""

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
from cpod.proxy.http.handshake_failures import HandshakeFailures
from cpod.proxy.http.tunnel import ESTABLISHED, MAX_HEAD_BYTES, Tunnel, read_connect, refusal_bytes

log = structlog.get_logger()

_TLS_HANDSHAKE = b"\x16"  # The first byte that a TLS client sends.
_END_OF_HEAD = b"\r\n\r\n"
_HANDSHAKE_SECONDS = 30
_MAX_DISCARDED_READS = 64
MAX_CONNECTIONS = 2048
UNREAD_SECONDS = 120  # How long a client may leave a reply unread.


@dataclass(frozen=True, slots=True)
class ServerContexts:
    """The TLS contexts with which the proxy answers clients."""

    direct: ssl.SSLContext  # For clients that call cpod by its own name.
    tunnelled: ssl.SSLContext | None  # Inside a tunnel. None if the local CA can vouch for no host.
    tunnelled_hosts: Collection[str]  # The hosts as which `tunnelled` answers.


class Listener:
    """Accepts connections, answers any CONNECT, starts TLS, and hands each one to a new HTTP handler."""

    def __init__(
        self,
        config: Config,
        contexts: ServerContexts,
        new_handler: Callable[[Tunnel | None], asyncio.Protocol],
    ) -> None:
        self._config = config
        self._contexts = contexts
        self._new_handler = new_handler
        self._loop = asyncio.get_running_loop()
        self._sockets: list[socket.socket] = []
        self._tasks: set[asyncio.Task[None]] = set()
        self._handshakes: dict[asyncio.Task[None], None] = {}  # Oldest first.
        self._failures = HandshakeFailures()

    def accept_on(self, sockets: Sequence[socket.socket]) -> None:
        """Takes connections from sockets that are already listening, and closes them at the end."""
        for listening in sockets:
            listening.setblocking(False)
            self._sockets.append(listening)
            self._spawn(self._accept(listening))

    def replace_contexts(self, contexts: ServerContexts) -> None:
        """Serves new connections with renewed certificates. Open connections keep the old ones."""
        self._contexts = contexts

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
                await self._start_handshake(client)

    async def _start_handshake(self, client: socket.socket) -> None:
        """Starts a new connection's handshake once there is room for it.

        At the limit on connections, an idle one is dropped. If all are busy, the new one waits.
        """
        try:
            while len(connection.OPEN_CONNECTIONS) + len(self._handshakes) >= MAX_CONNECTIONS:
                if self._drop_idle():
                    break
                await asyncio.sleep(0.05)
        except asyncio.CancelledError:
            client.close()
            raise
        task = self._spawn(self._handshake(client))
        self._handshakes[task] = None
        task.add_done_callback(lambda done: self._handshakes.pop(done, None))
        await asyncio.sleep(0)  # So that it owns the socket before it can be cancelled.

    def _drop_idle(self) -> bool:
        """Closes one connection that is doing nothing, and returns whether there was one."""
        # A few handshakes under way are healthy clients. A crowd of them is not.
        if len(self._handshakes) > MAX_CONNECTIONS // 4:
            oldest = next(iter(self._handshakes))
            del self._handshakes[oldest]
            return oldest.cancel()
        idle = next((each for each in connection.OPEN_CONNECTIONS if each.is_between_requests), None)
        if idle is not None:
            idle.drop()
        return idle is not None

    async def _handshake(self, client: socket.socket) -> None:
        with client, suppress(OSError):  # A client that is slow or gone.
            if hasattr(socket, "TCP_USER_TIMEOUT"):  # Linux ends a connection whose reply is left unread.
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, UNREAD_SECONDS * 1000)
            async with asyncio.timeout(_HANDSHAKE_SECONDS):
                tunnel, context = None, self._contexts.direct
                if await self._peek(client, 1) != _TLS_HANDSHAKE:
                    tunnel = await self._answer_connect(client)
                    if tunnel is None or self._contexts.tunnelled is None:
                        return
                    context = self._contexts.tunnelled
            await self._start_tls(client, context, tunnel)

    async def _start_tls(self, client: socket.socket, context: ssl.SSLContext, tunnel: Tunnel | None) -> None:
        address = client.getpeername()[0]
        try:
            await self._loop.connect_accepted_socket(
                partial(self._new_handler, tunnel),
                socket.socket(fileno=client.detach()),
                ssl=context,
                ssl_handshake_timeout=_HANDSHAKE_SECONDS,
            )
        except OSError as error:
            self._failures.note(error, address)

    async def _answer_connect(self, client: socket.socket) -> Tunnel | None:
        """Reads a CONNECT request and answers it. Returns None if it was refused."""
        try:
            tunnel = read_connect(await self._read_head(client), self._config, self._contexts.tunnelled_hosts)
        except Refusal as refusal:
            log.info("connection_refused", code=refusal.code)
            await self._loop.sock_sendall(client, refusal_bytes(refusal))
            # Closing with bytes unread would reset the connection, and the client might lose the reason.
            client.shutdown(socket.SHUT_WR)
            for _ in range(_MAX_DISCARDED_READS):
                if not await self._loop.sock_recv(client, MAX_HEAD_BYTES):
                    break
            return None
        await self._loop.sock_sendall(client, ESTABLISHED)
        return tunnel

    async def _read_head(self, client: socket.socket) -> bytes:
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
        """Waits for bytes, and returns them without taking them from the socket."""
        readable = asyncio.Event()
        self._loop.add_reader(client.fileno(), readable.set)
        try:
            await readable.wait()
        finally:
            self._loop.remove_reader(client.fileno())
        if waiting := client.recv(size, socket.MSG_PEEK):
            return waiting
        raise ConnectionResetError
