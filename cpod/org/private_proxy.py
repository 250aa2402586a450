"""A proxy that runs inside a job's own process, on a loopback port, for as long as the job needs it."""

import asyncio
import ssl
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

from cpod import logs
from cpod.admin.context import AdminContext
from cpod.admin.policies.recover import find_lost
from cpod.auth.client_tokens import ClientCredential
from cpod.config import TlsConfig
from cpod.errors import CpodError
from cpod.home import Home
from cpod.org.transport import Transport
from cpod.proxy.process.server import serving


@contextmanager
def run_private_proxy(
    home: Home,
    credentials: Mapping[str, ClientCredential] | None = None,
    on_new_page: Callable[[str], None] | None = None,
) -> Iterator[Transport]:
    """Starts a proxy in a thread, and yields a transport that reaches it.

    `credentials` maps client tokens that only this proxy accepts to the callers that they stand for.
    """
    logs.ensure_configured()
    # The proxy would refuse too, but a job also decides by the policies what to do in the org.
    with AdminContext.open(home) as admin:
        if lost := find_lost(admin):
            raise CpodError(lost.explain())
    # The configured certificate and public address are for another host than this loopback port.
    config = home.config.model_copy(update={"tls": TlsConfig(), "public_url": None, "upkeep_seconds": 0})
    port: Future[Any] = Future()
    stop: Future[None] = Future()

    async def serve() -> None:
        async with serving(replace(home, config=config), "127.0.0.1", 0, credentials, on_new_page) as bound:
            port.set_result(bound)
            await asyncio.wrap_future(stop)

    with ThreadPoolExecutor(1, "cpod-proxy") as thread:
        server = thread.submit(asyncio.run, serve())
        try:
            wait([port, server], return_when=FIRST_COMPLETED)
            if server.done():
                server.result()  # Raises what kept it from starting.
            context = ssl.create_default_context(cafile=home.ca_file)
            with closing(Transport(f"https://127.0.0.1:{port.result()}", context)) as transport:
                yield transport
        finally:
            stop.set_result(None)
