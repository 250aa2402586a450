"""Starts and stops the proxy."""

import asyncio
import signal
from collections.abc import AsyncIterator, Callable
from contextlib import aclosing, asynccontextmanager

from aiohttp import web

from cpod.errors import CpodError
from cpod.home import Home
from cpod.keys.manager import KeyManager
from cpod.keys.opening import Opener
from cpod.proxy.callers import Callers
from cpod.proxy.exchange import Services
from cpod.proxy.gateway import Gateway
from cpod.proxy.org import Describes
from cpod.proxy.upstream import Upstream
from cpod.tls import server_context

_LINE_BYTES = 64 * 1024  # Salesforce takes 16 KB of URL and headers.
_DRAIN_SECONDS = 30


@asynccontextmanager
async def serving(home: Home, host: str, port: int) -> AsyncIterator[int]:
    """Serves for the length of the block, and yields the port."""
    tls = server_context(home)
    async with KeyManager(home) as keys, aclosing(Upstream(home.config)) as upstream:
        callers = Callers(upstream, keys.catalog, home.config.org_id)
        services = Services(
            home.config, keys, Opener(keys), upstream, callers, Describes(upstream, keys.catalog)
        )
        server = web.Server(
            Gateway(services).handle,
            access_log=None,  # URLs hold values.
            auto_decompress=False,
            max_line_size=_LINE_BYTES,
            max_field_size=_LINE_BYTES,
        )
        runner = web.ServerRunner(server, shutdown_timeout=_DRAIN_SECONDS)
        await runner.setup()
        try:
            try:
                await web.TCPSite(runner, host, port, ssl_context=tls, backlog=1024).start()
            except OSError as error:
                raise CpodError(f"Cannot listen on {host}:{port}: {error.strerror}.") from None
            yield runner.addresses[0][1]
        finally:
            await runner.cleanup()


def run(home: Home, host: str, port: int, on_ready: Callable[[int], None]) -> None:
    """Serves until SIGINT or SIGTERM, then lets requests in flight finish."""

    async def main() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        async with serving(home, host, port) as bound_port:
            on_ready(bound_port)
            await stop.wait()

    with asyncio.Runner(loop_factory=_new_loop) as runner:
        runner.run(main())


def _new_loop() -> asyncio.AbstractEventLoop:
    try:
        import uvloop
    except ImportError:
        return asyncio.new_event_loop()
    return uvloop.new_event_loop()
