"""The load generator. Every call brings what its answer must be."""

import asyncio
import ssl
import time
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import Future
from contextlib import asynccontextmanager
from pathlib import Path
from typing import NamedTuple

from benchmarks.wire import Messages, WrongAnswer

_PACED_PER_SECOND = 200
_PACED_CONNECTIONS = 32


class Call(NamedTuple):
    method: str
    target: str
    body: bytes = b""
    status: int = 200
    answer: bytes | None = None  # The whole body.
    ending: bytes = b""  # For a body that begins with a new id.
    media_type: str = "application/json"


class Address(NamedTuple):
    port: int
    ca: Path
    credential: str = "00D000000000001!bench"


class Client(Messages):
    def __init__(self, address: Address) -> None:
        self._headers = f"Host: 127.0.0.1:{address.port}\r\nAuthorization: Bearer {address.credential}\r\n"
        self._reply: asyncio.Future | None = None

    def message_received(self, head, body):
        if not self._reply.done():
            self._reply.set_result((int(head[9:12]), body))

    def connection_lost(self, exc):
        if self._reply and not self._reply.done():
            self._reply.set_exception(WrongAnswer("The connection was closed before the answer came."))

    async def send(self, call: Call) -> bytes:
        head = f"{call.method} {call.target} HTTP/1.1\r\n{self._headers}"
        if call.body:
            head += f"Content-Type: {call.media_type}\r\nContent-Length: {len(call.body)}\r\n"
        self._reply = asyncio.get_running_loop().create_future()
        self.transport.write(f"{head}\r\n".encode() + call.body)
        status, body = await self._reply
        if status != call.status or call.answer not in (None, body) or not body.endswith(call.ending):
            raise WrongAnswer(f"{call.method} {call.target[:120]} got {status} {body[:400]!r}")
        return body


@asynccontextmanager
async def connected(address: Address, count: int = 1) -> AsyncIterator[list[Client]]:
    context = ssl.create_default_context(cafile=address.ca)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    connect, clients = asyncio.get_running_loop().create_connection, []
    try:
        for _ in range(count):
            clients.append(
                (await connect(lambda: Client(address), "127.0.0.1", address.port, ssl=context))[1]
            )
        yield clients
    finally:
        for client in clients:
            client.transport.abort()


async def once(address: Address, call: Call) -> bytes:
    async with connected(address) as (client,):
        return await client.send(call)


async def closed_loop(clients: list[Client], calls: Iterator[Call], seconds: float) -> list[float]:
    """Each client sends its next call when it has an answer, and at least one. Returns the latencies."""
    latencies, end = [], time.perf_counter() + seconds

    async def run(client: Client) -> None:
        for call in calls:
            started = time.perf_counter()
            await client.send(call)
            latencies.append(time.perf_counter() - started)
            if started + latencies[-1] >= end:
                return

    await asyncio.gather(*map(run, clients))
    return latencies


async def paced(address: Address, calls: Iterator[Call], begin: Callable[[], Future]) -> list[float]:
    """The latencies for as long as the work that `begin` starts goes on.

    It sends at a steady rate however slow the answers are, so that a stall counts for all whom it delays.
    """
    async with connected(address, _PACED_CONNECTIONS) as clients:
        free, tasks = asyncio.Queue(), []
        for client in clients:
            free.put_nowait(client)

        async def timed(call: Call) -> float:
            started, client = time.perf_counter(), await free.get()
            try:
                await client.send(call)
                return time.perf_counter() - started
            finally:
                free.put_nowait(client)

        await asyncio.gather(*(timed(next(calls)) for _ in clients))  # Opens the proxy's own connections.
        work = begin()
        while not work.done():
            tasks.append(asyncio.create_task(timed(next(calls))))
            await asyncio.sleep(1 / _PACED_PER_SECOND)
        work.result()
        return await asyncio.gather(*tasks)
