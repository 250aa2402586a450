"""Clients that stall. The proxy runs in this process, so that its waits can be made short."""

import asyncio
import select
import socket
import time
from contextlib import ExitStack, suppress

import pytest

from cpod.errors import Refusal
from cpod.home import Home
from cpod.proxy.http import connection, listener
from cpod.proxy.process.server import serving
from cpod.proxy.request import exchange, memory_budget
from tests.proxy.http.wire import answer, connect, head, is_closed

TOO_SLOW = (408, "CPOD_TOO_SLOW")
HEALTH = b"GET /_cpod/health HTTP/1.1\r\nHost: localhost\r\n\r\n"


@pytest.fixture
def play(stack):
    async def play(client_side):
        async with serving(Home.open(stack.home), "127.0.0.1", 0) as port:
            await asyncio.to_thread(client_side, port)

    return play


def trickle(client):
    """A byte at a time, until the proxy answers."""
    for _ in range(600):
        with suppress(OSError):
            client.sendall(b"x")
        if select.select([client], [], [], 0.05)[0]:
            return answer(client)
    return None


def used(client):
    """Also takes the TLS tickets off the wire, so that the socket is readable only once there is a reply."""
    client.sendall(HEALTH)
    assert answer(client)[0] == 200
    return client


async def test_silence_and_trickles_run_out_but_an_idle_connection_stays(stack, play, monkeypatch):
    monkeypatch.setattr(exchange, "IDLE_SECONDS", 0.3)

    def clients(port):
        with ExitStack() as opened:
            idle, slow_head, slow_body = (used(opened.enter_context(connect(stack, port))) for _ in range(3))
            monkeypatch.setattr(connection, "HEAD_SECONDS", 0.3)
            silent = opened.enter_context(connect(stack, port))
            slow_head.sendall(b"GET / HTTP/1.1\r\nX: ")
            assert trickle(slow_head) == TOO_SLOW
            slow_body.sendall(head(stack, "Content-Length: 100000"))
            assert trickle(slow_body) == TOO_SLOW
            assert is_closed(silent)
            used(idle)

    await play(clients)


async def test_at_the_limit_idle_connections_give_way(stack, play, monkeypatch):
    monkeypatch.setattr(listener, "MAX_CONNECTIONS", 8)

    def clients(port):
        with ExitStack() as opened:
            busy = opened.enter_context(connect(stack, port))
            busy.sendall(head(stack, "Content-Length: 2", "Expect: 100-continue"))
            assert busy.recv(100).startswith(b"HTTP/1.1 100")
            idle = [used(opened.enter_context(connect(stack, port))) for _ in range(10)]
            assert is_closed(idle[0])
            mute = [
                opened.enter_context(socket.create_connection(("127.0.0.1", port), 20)) for _ in range(10)
            ]
            used(opened.enter_context(connect(stack, port)))
            assert is_closed(mute[0])
            assert len(connection.OPEN_CONNECTIONS) <= 8
            busy.sendall(b"{}")
            assert answer(busy) == (201, None)

    await play(clients)


async def test_a_client_that_reads_nothing_is_dropped(stack, play, monkeypatch):
    monkeypatch.setattr(listener, "UNREAD_SECONDS", 1)
    record = stack.create("Billing__c", Notes__c="x" * 20_000)
    request = head(stack, method="GET", path=f"/services/data/v59.0/sobjects/Billing__c/{record}")

    def clients(port):
        with connect(stack, port) as client:
            used(client).setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            client.sendall(request * 100)
            deadline = time.monotonic() + 30
            while connection.OPEN_CONNECTIONS and time.monotonic() < deadline:
                time.sleep(0.05)
            assert not connection.OPEN_CONNECTIONS

    await play(clients)


async def test_a_full_budget_makes_large_requests_wait_and_then_refuses_them(monkeypatch):
    shared, finish = memory_budget.MemoryBudget(), asyncio.Event()

    async def reserve(size):
        await shared.reserve(size)
        await finish.wait()

    reservations = [asyncio.create_task(reserve(memory_budget.BUDGET_BYTES)) for _ in range(3)]
    await asyncio.sleep(0)
    assert shared.used == 2 * memory_budget.BUDGET_BYTES  # One fits, one overdraws and one waits.
    monkeypatch.setattr(memory_budget, "WAIT_SECONDS", 0.01)
    await asyncio.create_task(shared.reserve(1 << 20))  # An ordinary request does not queue.
    with pytest.raises(Refusal) as refused:
        await asyncio.create_task(shared.reserve(8 << 20))
    assert (refused.value.status, refused.value.code) == (503, "CPOD_BUSY")
    finish.set()
    await asyncio.gather(*reservations)
    assert shared.used == 0
