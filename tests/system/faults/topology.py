"""The deployment under test: two proxies, five stores, a catalog, and a sandbox at the end of a wire."""

import itertools
import os
import shutil
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NamedTuple
from unittest import mock
from urllib.parse import urlsplit

from cpod.admin.backup.scheduled import make_recovery_key
from cpod.admin.init import init_home
from cpod.admin.policies.apply import apply_files
from cpod.config import Config
from cpod.home import Home
from cpod.sandbox import Sandbox
from tests.support.admin import run_admin
from tests.support.key_services import openbao
from tests.support.replication import Replicated
from tests.support.stores import custodians
from tests.system.faults.disks import own_disk
from tests.system.faults.planted import become_cpod
from tests.system.faults.processes import Process, Proxy, Store
from tests.system.faults.records import LASTING, TO_REVOKE
from tests.system.faults.schedule import KINDS
from tests.system.faults.wire import Wire

LEASE_SECONDS = 1.5
_SETTLE_SECONDS = 40  # Well above the longest stall, for which a write may wait on its way.


class Topology(NamedTuple):
    has_custodians: bool  # Or else the stores are embedded, with their keys in OpenBao.
    has_postgres: bool  # Or else the catalog is SQLite, in the home.

    @property
    def faults(self):
        absent = [
            *(() if self.has_custodians else ("store", "quorum")),
            *(() if self.has_postgres else ("postgres",)),
        ]
        return tuple(kind for kind in KINDS if kind.split()[1] not in absent)


TOPOLOGIES = {
    "custodians-postgres": Topology(True, True),
    "custodians-sqlite": Topology(True, False),
    "openbao-postgres": Topology(False, True),
    "openbao-sqlite": Topology(False, False),
}


class Database(Replicated):
    """Kills and stalls strike whichever server is the primary."""

    promote = Replicated.fail_over

    def kill(self):
        self.primary.kill()

    def start(self):
        self.primary.start()
        self.wait_for_standby()

    def stall(self):
        self.primary.stall()

    def resume(self):
        self.primary.resume()


class Site:
    def __init__(self, folder, kinds, topology):
        self.folder, self.kinds, self.topology = folder, kinds, topology
        self.backups, self.recovery_key = folder / "backups", folder / "recovery.key"
        self.store_folders = []
        self._latest = {}  # By name, the process on the home's host that was launched last.
        self.sandbox = Sandbox()
        self.sandbox_url = self.wire = self.home = self.ca = None
        self.proxies = [Proxy(f"proxy-{number}", self.launch) for number in (1, 2)]
        self.parts = {proxy.name: proxy for proxy in self.proxies}  # Each can be killed and stalled.
        self.run_numbers = itertools.count(1)
        self._bug = None

    def launch(self, name, *arguments):
        output, log = (self.folder / f"{name}.{suffix}" for suffix in ("out", "log"))
        process = Process(
            partial(become_cpod, self._bug), ["--home", self.home.path, *arguments], output, log
        )
        self._latest[name] = process
        return process

    def list_processes(self):
        return list(self._latest.values())

    def lose_catalog(self):
        """In PostgreSQL, it leaves an empty database in its place."""
        if self.topology.has_postgres:
            self.parts["postgres"].primary.put_back("template0", self.home.catalog_url)
        for file in self.home.path.glob("catalog.db*"):
            shutil.rmtree(file) if file.is_dir() else file.unlink()

    def lose_home(self):
        """The proxies and the command stop at one moment, and the home is left an empty folder."""
        processes = self.list_processes()
        for process in processes:
            process.stall()
        for proxy in self.proxies:
            proxy.kill(with_upkeep=True)
        for process in processes:
            process.kill()
        shutil.rmtree(self.home.path)
        self.home.path.mkdir()

    @contextmanager
    def serving(self, bug):
        """Proxies run for the length of the block. They and all commands have the bug."""
        self._bug = bug
        self.wire.sent.clear()
        if bug:  # An earlier run may have revoked the others.
            self.kinds = LASTING
        with ExitStack() as cleanup:
            for proxy in self.proxies:
                cleanup.callback(proxy.kill, with_upkeep=True)
                proxy.launch()
            for proxy in self.proxies:
                proxy.await_listening()
            yield


@contextmanager
def built(folder, topology, *, revocations, upkeep_seconds):
    site = Site(folder, LASTING + TO_REVOKE[:revocations], topology)
    with ExitStack() as cleanup:
        site.sandbox_url = cleanup.enter_context(site.sandbox.running())
        # The upstream has no TLS, so no process need spend time on loading the system's root certificates.
        variables = {"CPOD_SF_ACCESS_TOKEN": site.sandbox.token, "SSL_CERT_FILE": os.devnull}
        cleanup.enter_context(mock.patch.dict(os.environ, variables))
        site.wire = cleanup.enter_context(Wire(urlsplit(site.sandbox_url).port).running())
        site.parts["upstream"] = site.wire
        for name, path in (("home", folder / "host"), ("backups", site.backups)):
            site.parts[f"{name} disk"] = cleanup.enter_context(own_disk(path, site.list_processes))
        catalog, key_services = None, []
        if topology.has_postgres:
            site.parts["postgres"] = cleanup.enter_context(Database())
            catalog = site.parts["postgres"].database()
        if not topology.has_custodians:
            service = cleanup.enter_context(openbao(folder))
            cleanup.enter_context(mock.patch.dict(os.environ, service.env))
            key_services = [service.spec]
        config = Config(
            upstream=site.wire.url,
            catalog=catalog,
            backups=site.backups,
            lease_seconds=LEASE_SECONDS,
            settle_seconds=_SETTLE_SECONDS,
            upkeep_seconds=upkeep_seconds,
        )
        site.home = Home.open(init_home(folder / "host" / "home", config, key_services).path)
        site.ca = str(site.home.ca_file)
        make_recovery_key(site.home, lambda key: site.recovery_key.write_text(key.secret))
        if topology.has_custodians:
            _add_custodians(site, cleanup)
        else:
            site.store_folders = sorted(site.home.path.glob("fragments/*/"))
        (folder / "policies.yaml").write_text("---\n".join(kind.policy_text() for kind in site.kinds))
        run_admin(site.home, apply_files, [folder / "policies.yaml"])
        yield site


def _add_custodians(site, cleanup):
    with mock.patch("tests.support.stores.StoreProcess", Store):
        stores = cleanup.enter_context(custodians(site.folder, site.home.path))
    for number, store in enumerate(stores, 1):
        store.kill()
        site.store_folders.append(store.premises.store_folder)
        disk = cleanup.enter_context(
            own_disk(store.premises.store_folder, lambda store=store: [store.process])
        )
        site.parts |= {f"store-{number}": store, f"store-{number} disk": disk}
        store.start()
