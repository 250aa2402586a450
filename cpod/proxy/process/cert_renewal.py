"""Keeps the certificates that a proxy serves up to date. Connections that are open keep the old ones."""

import asyncio
import time
from collections.abc import Callable
from pathlib import Path

import structlog

from cpod import tls
from cpod.errors import CpodError
from cpod.home import Home
from cpod.proxy.http.listener import ServerContexts

log = structlog.get_logger()

_POLL_SECONDS = 2.0
_RENEWAL_SECONDS = 3600


def load_contexts(home: Home) -> ServerContexts:
    """Builds the TLS contexts for clients, after renewing any local certificate that is due."""
    direct, hosts = tls.server_context(home), tls.certified_hosts(home)
    return ServerContexts(direct, tls.tunnel_context(home, hosts) if hosts else None, hosts)


class CertificateRenewer:
    """Watches the certificate files, and reloads them when they change or may be due for renewal."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._loaded_state = self._fingerprint_files()
        self.current = load_contexts(home)
        self.expiries = tls.certificate_expiries(home)

    async def keep_current(self, on_change: Callable[[ServerContexts], None]) -> None:
        """Runs until cancelled, and calls `on_change` with each set of reloaded contexts."""
        failed = None
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            if (state := self._fingerprint_files()) == self._loaded_state:
                continue
            try:
                self.current = await asyncio.to_thread(load_contexts, self._home)
            except (CpodError, OSError):  # Perhaps only one of certificate and key has been replaced so far.
                if state != failed:
                    log.exception("certificate_not_reloaded")
                failed = state
                continue
            on_change(self.current)
            self._loaded_state, before, self.expiries = (
                state,
                self.expiries,
                tls.certificate_expiries(self._home),
            )
            if self.expiries != before:
                log.info("certificate_reloaded")

    def _fingerprint_files(self) -> tuple[object, ...]:
        """Returns a value that changes with any of the files, and also every hour, to check for renewal."""
        return time.time() // _RENEWAL_SECONDS, *map(_file_version, tls.served_files(self._home))


def _file_version(file: Path) -> tuple[int, int, int] | None:
    try:
        found = file.stat()
    except OSError:
        return None
    return found.st_ino, found.st_ctime_ns, found.st_size
