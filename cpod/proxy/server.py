"""Starts and stops the proxy."""

import asyncio
import signal
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import aclosing, asynccontextmanager
from functools import partial

import structlog
from aiohttp import web

from cpod import tls
from cpod.home import Home
from cpod.keys.admission import Admission
from cpod.keys.clients import Presented
from cpod.keys.deployment import Deployment
from cpod.keys.manager import KeyManager
from cpod.keys.opening import Opener
from cpod.proxy.callers import Callers
from cpod.proxy.exchange import Services
from cpod.proxy.gateway import Gateway
from cpod.proxy.listener import Certificates, Listener
from cpod.proxy.org import Describes
from cpod.proxy.tending import tended
from cpod.proxy.tunnel import ClientConnection, Tunnel
from cpod.proxy.upstream import Upstream

log = structlog.get_logger()

_LINE_BYTES = 64 * 1024  # Salesforce takes 16 KB of URL and headers.
_DRAIN_SECONDS = 30


@asynccontextmanager
async def serving(
    home: Home, host: str, port: int, own: Mapping[str, Presented] | None = None
) -> AsyncIterator[int]:
    """Serves for the length of the block, and yields the port. `own` is for a job in this process."""
    certificates = _certificates(home)
    async with KeyManager(home) as keys, aclosing(Upstream(home.config)) as upstream:
        callers = Callers(upstream, keys.catalog, home.config.org_id)
        services = Services(
            home.config, keys, Opener(keys), upstream, callers, Describes(upstream, keys.catalog)
        )
        admission = Admission(keys.catalog, Deployment(home.path).roster().deployment_key, own)
        server = web.Server(Gateway(services, admission).handle)
        runner = web.ServerRunner(server, shutdown_timeout=_DRAIN_SECONDS)
        await runner.setup()
        tidying = asyncio.create_task(admission.keep_tidy())
        try:
            async with aclosing(Listener(home.config, certificates, partial(_handler, server))) as listener:
                yield await listener.start(host, port)
        finally:
            tidying.cancel()
            upstream.closing.set()
            await runner.cleanup()


def _certificates(home: Home) -> Certificates:
    direct, hosts = tls.server_context(home), tls.certified_hosts(home)
    if left_out := [host for host in home.config.hosts if host not in hosts]:
        advice = "For HTTPS_PROXY clients, run `cpod serve --new-ca` once and hand out the new ca.pem."
        log.warning("hosts_not_in_local_ca", hosts=left_out, advice=advice)
    return Certificates(direct, tls.tunnel_context(home, hosts) if hosts else None, hosts)


def _handler(server: web.Server, tunnel: Tunnel | None) -> web.RequestHandler:
    handler = ClientConnection(
        server,
        loop=asyncio.get_running_loop(),
        access_log=None,  # type: ignore[arg-type]  # URLs hold values.
        auto_decompress=False,
        max_line_size=_LINE_BYTES,
        max_field_size=_LINE_BYTES,
    )
    handler.tunnel = tunnel
    return handler


def run(home: Home, host: str, port: int, on_ready: Callable[[int], None]) -> None:
    """Serves until SIGINT or SIGTERM, then lets requests in flight finish."""

    async def main() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        async with tended(home), serving(home, host, port) as bound_port:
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
