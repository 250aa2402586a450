"""The metrics port: plain HTTP for Prometheus and for probes. It shows no value, URL or user."""

import asyncio
import socket
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import partial

from aiohttp import web

from cpod.admin.erasure import erase as erasure
from cpod.admin.offsite.series import last_offsite
from cpod.admin.status import read_key_status
from cpod.caching import CachedResult
from cpod.catalog import Catalog, backups, pending_keys
from cpod.catalog.database import PROXY_TIMEOUT
from cpod.catalog.policies import list_policies
from cpod.errors import CpodError
from cpod.home import Home
from cpod.proxy import counts
from cpod.proxy.health import HEALTH_PATH, READY_PATH, ProcessReport, RunningProxy, probe_reply
from cpod.proxy.http.connection import BoundedConnection
from cpod.proxy.process import metrics
from cpod.proxy.process.metrics import KeyMetrics, PolicyMetrics
from cpod.state.lifecycle import ScheduleDates
from cpod.stores.cluster import StoreCluster
from cpod_keystore.protocol.statements import seconds_of

_KEY_METRICS_CACHE_SECONDS = 5.0
_KEY_METRICS_TIMEOUT = 3.0
_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class MetricsServer:
    """Serves /metrics and the two probes, from before the proxy starts until after it has stopped."""

    def __init__(self, home: Home) -> None:
        self.proxy: RunningProxy | None = None  # None while it starts.
        self._key_metrics = CachedResult(
            partial(asyncio.to_thread, _read_key_metrics, home),
            _KEY_METRICS_CACHE_SECONDS,
            _KEY_METRICS_TIMEOUT,
        )

    @asynccontextmanager
    async def serving(self, sockets: Sequence[socket.socket]) -> AsyncIterator[None]:
        loop, server = asyncio.get_running_loop(), web.Server(self._handle)
        connection = partial(BoundedConnection, server, loop=loop, access_log=None, keepalive_timeout=120)
        listeners = [await loop.create_server(connection, sock=each.dup()) for each in sockets]
        try:
            yield
        finally:
            for listener in listeners:
                listener.close()
            server.pre_shutdown()
            await server.shutdown(1)

    async def _handle(self, request: web.BaseRequest) -> web.Response:
        if request.path == HEALTH_PATH:
            return probe_reply(None)
        if request.path == READY_PATH:
            return probe_reply((await self._report()).unready_reason)
        if request.path == "/metrics":
            keys = await self._key_metrics.get()
            text = metrics.render(await self._report(), keys)
            return web.Response(body=text, headers={"Content-Type": _CONTENT_TYPE})
        return web.Response(status=404, text=f"This port serves /metrics, {HEALTH_PATH} and {READY_PATH}.\n")

    async def _report(self) -> ProcessReport:
        if self.proxy is None:
            return ProcessReport(counts.current_counts(), "starting")
        return await self.proxy.report()


def _read_key_metrics(home: Home) -> KeyMetrics | None:
    """Asks the catalog and the stores about each live policy. Returns None without the catalog."""
    try:
        with Catalog.open(home.catalog_url, PROXY_TIMEOUT) as catalog, catalog.read() as db:
            rows, pending = list_policies(db), erasure.count_pending_erasures(db)
            unbound = pending_keys.count_by_policy(db)
            backup = last_offsite(backups.list_backups(db))
    except CpodError:
        return None
    with StoreCluster.open(home) as cluster:
        policies = [
            PolicyMetrics(
                row.name,
                read_key_status(cluster, row),
                ScheduleDates.from_schedule(row.schedule),
                pending.get(row.id, 0),
                unbound.get(row.id, 0),
            )
            for row in rows
            if not row.state.is_ended
        ]
    live = [policy for policy in policies if not policy.key.state.is_ended]
    return KeyMetrics(time.time(), live, seconds_of(backup.created_at) if backup else 0)
