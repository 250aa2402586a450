"""Puts together what `cpod run` and `cpod env` need: a proxy, the router, the variables and the command."""

import asyncio
import os
import socket
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Self

from cpod import tls
from cpod.company_proxy import HttpProxy
from cpod.errors import CpodError
from cpod.home import Home
from cpod.launch.child import run_child
from cpod.launch.hosts import GuardedHosts
from cpod.launch.router import Router
from cpod.launch.variables import applied, as_shell_commands, certificates_in, client_variables
from cpod.org.session import TOKEN_VARIABLE
from cpod.proxy.process.server import serving
from cpod.proxy.request.credentials import PROXY_USER

_NO_REQUEST = (
    "No request came through cpod. If the command called Salesforce, it went around cpod, and what it wrote "
    "is stored in the clear. `cpod scan` finds such values."
)
_NO_REQUEST_IN_TUNNEL = (
    "No request came through cpod, although the command connected to it. It may not trust the local CA, "
    "or may lack the TLS version that tls.min_version asks for."
)


@dataclass(frozen=True, slots=True)
class ClientSetup:
    """What a client must know of a deployment: the CA to trust, and the hosts that cpod answers for."""

    ca_file: Path
    hosts: GuardedHosts
    folder: Path  # For the files of `cpod env`.

    @classmethod
    def of_home(cls, home: Home) -> Self:
        hosts = GuardedHosts.of_origins(home.config.origins)
        return cls(_checked(home.ca_file), hosts, home.ca_file.with_name("clients"))

    @classmethod
    def of_ca(cls, ca_file: Path) -> Self:
        """For a machine that has no home. The CA's constraints name the hosts."""
        hosts = GuardedHosts(tuple(tls.remote_hosts_of_ca(ca_file)), ())
        cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser()
        return cls(_checked(ca_file), hosts, cache.absolute() / "cpod")


def _checked(ca_file: Path) -> Path:
    if not certificates_in([ca_file]):
        raise CpodError(f"Cannot read a PEM certificate from {ca_file}. It must be the home's tls/ca.pem.")
    tls.refuse_expired_ca(ca_file)
    return ca_file


def shell_commands(setup: ClientSetup, proxy: HttpProxy) -> str:
    """Returns the lines that point a shell's later commands at a running proxy."""
    setup.folder.mkdir(parents=True, exist_ok=True)
    return as_shell_commands(client_variables(os.environ, proxy, setup.hosts, setup.ca_file, setup.folder))


def is_listening(proxy: HttpProxy) -> bool:
    try:
        socket.create_connection((proxy.host, proxy.port), timeout=5).close()
    except (OSError, UnicodeError):
        return False
    return True


def run_command(
    command: Sequence[str],
    setup: ClientSetup,
    proxy: HttpProxy | Home,
    umask: int,
    warn: Callable[[str], None],
) -> int:
    """Runs a command through a running proxy, or through a private one for a home. Returns its exit code."""
    with TemporaryDirectory(prefix="cpod-run-") as folder:
        return asyncio.run(_run(command, replace(setup, folder=Path(folder)), proxy, umask, warn))


async def _run(
    command: Sequence[str],
    setup: ClientSetup,
    proxy: HttpProxy | Home,
    umask: int,
    warn: Callable[[str], None],
) -> int:
    # A client that calls the running proxy by its URL must pass the router too, or it would not be counted.
    routed = setup.hosts if isinstance(proxy, Home) else setup.hosts.with_address(proxy.host, proxy.port)
    async with AsyncExitStack() as stack:
        if isinstance(proxy, Home):
            proxy = HttpProxy("127.0.0.1", await stack.enter_async_context(serving(proxy, "127.0.0.1", 0)))
        if proxy.credentials is None and (token := os.environ.get(TOKEN_VARIABLE, "").strip()):
            proxy = replace(proxy, credentials=f"{PROXY_USER}:{token}")
        router = Router(proxy, setup.hosts, setup.ca_file, os.environ, warn)
        address = await stack.enter_async_context(router.serving())
        variables = client_variables(os.environ, address, routed, setup.ca_file, setup.folder)
        code = await run_child(command, applied(variables, os.environ), umask)
    if not (router.has_requested or router.has_refused):
        warn(_NO_REQUEST_IN_TUNNEL if router.has_connected else _NO_REQUEST)
    return code
