"""The deployment under test: two proxies, five stores, PostgreSQL, and a sandbox at the end of a wire."""

import itertools
import os
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest import mock
from urllib.parse import urlsplit

from cpod.admin.init import init_home
from cpod.admin.policies.apply import apply_files
from cpod.config import Config
from cpod.home import Home
from cpod.sandbox import Sandbox
from tests.support.admin import run_admin
from tests.support.postgres import Postgres
from tests.support.stores import custodians
from tests.system.faults.planted import become_cpod
from tests.system.faults.processes import Process, Proxy, Store
from tests.system.faults.records import LASTING, TO_REVOKE
from tests.system.faults.wire import Wire

LEASE_SECONDS = 1.5
_SETTLE_SECONDS = 40  # Well above the longest stall, for which a write may wait on its way.


class Site:
    def __init__(self, folder, kinds):
        self.folder, self.kinds = folder, kinds
        self.sandbox = Sandbox()
        self.sandbox_url = self.wire = self.home = self.ca = None
        self.proxies = [Proxy(f"proxy-{number}", self.launch) for number in (1, 2)]
        self.parts = {proxy.name: proxy for proxy in self.proxies}  # Each can be killed and stalled.
        self.run_numbers = itertools.count(1)
        self._bug = None

    def launch(self, name, *arguments):
        output, log = (self.folder / f"{name}.{suffix}" for suffix in ("out", "log"))
        return Process(partial(become_cpod, self._bug), ["--home", self.home.path, *arguments], output, log)

    def lose_catalog(self):
        """Leaves an empty database in its place."""
        self.parts["postgres"].put_back("template0", self.home.catalog_url)

    @contextmanager
    def serving(self, bug):
        """Proxies run for the length of the block. They and all commands have the bug."""
        self._bug = bug
        self.wire.sent.clear()
        if bug:  # An earlier run may have revoked the others.
            self.kinds = LASTING
        with ExitStack() as cleanup:
            for proxy in self.proxies:
                cleanup.callback(proxy.kill)
                proxy.launch()
            for proxy in self.proxies:
                proxy.await_listening()
            yield


@contextmanager
def built(folder, *, revocations, upkeep_seconds):
    site = Site(folder, LASTING + TO_REVOKE[:revocations])
    with ExitStack() as cleanup:
        site.sandbox_url = cleanup.enter_context(site.sandbox.running())
        cleanup.enter_context(mock.patch.dict(os.environ, CPOD_SF_ACCESS_TOKEN=site.sandbox.token))
        site.wire = cleanup.enter_context(Wire(urlsplit(site.sandbox_url).port).running())
        postgres = cleanup.enter_context(Postgres())
        config = Config(
            upstream=site.wire.url,
            catalog=postgres.database(),
            lease_seconds=LEASE_SECONDS,
            settle_seconds=_SETTLE_SECONDS,
            upkeep_seconds=upkeep_seconds,
        )
        site.home = Home.open(init_home(folder / "home", config).path)
        site.ca = str(site.home.ca_file)
        with mock.patch("tests.support.stores.StoreProcess", Store):
            stores = cleanup.enter_context(custodians(folder, site.home.path))
        site.parts |= {f"store-{number}": store for number, store in enumerate(stores, 1)}
        site.parts |= {"postgres": postgres, "upstream": site.wire}
        (folder / "policies.yaml").write_text("---\n".join(kind.policy_text() for kind in site.kinds))
        run_admin(site.home, apply_files, [folder / "policies.yaml"])
        yield site
