"""The open home that every administrative action works on."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from sqlalchemy import Connection

from cpod.admin.offsite import kits
from cpod.audit import witnesses
from cpod.catalog import Catalog
from cpod.catalog.epochs import publish_epoch, wait_for_proxies
from cpod.home import Home
from cpod.state.lost_policies import MarkedLog
from cpod.stores.cluster import StoreCluster


class AdminContext:
    """A home with its catalog and its stores, open for the length of a `with` block."""

    def __init__(self, home: Home, catalog: Catalog, cluster: StoreCluster | None = None) -> None:
        self.home = home
        self.catalog = catalog
        self._cluster = cluster

    @classmethod
    def open(cls, home: Home) -> Self:
        """Opens the catalog. It calls no store, so it works while stores are down."""
        return cls(home, Catalog.open(home.catalog_url))

    @property
    def cluster(self) -> StoreCluster:
        """Made on first use, so that reading the catalog works in a home whose store registry is lost."""
        if self._cluster is None:
            self._cluster = StoreCluster.open(self.home)
        return self._cluster

    def close(self) -> None:
        if self._cluster:
            self._cluster.close()
        self.catalog.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def change(self) -> Iterator[Connection]:
        """A write transaction for a change that running proxies must obey.

        When the block ends, the change is committed with a new epoch, every proxy has picked it up or
        stopped serving, and the stores within reach have countersigned the audit log.
        If the block raises, none of that happens.
        """
        with self.catalog.write() as db:
            yield db
            epoch = publish_epoch(db)
        wait_for_proxies(self.catalog, epoch)
        self.sync_log()

    def close_key_pages(self) -> int:
        """Has every proxy stop handing out keys from its open pages, and report how many it used.

        Returns an epoch. Every key that was handed out before this call is from a page of an earlier one.
        """
        with self.catalog.write() as db:
            epoch = publish_epoch(db)
        wait_for_proxies(self.catalog, epoch)
        return epoch

    def announce(self) -> None:
        """Does what the end of a `change` does, for changes that have been committed already."""
        with self.change():
            pass

    def sync_log(self) -> None:
        """Has the stores countersign the audit log. After an outage, upkeep tries again."""
        key = self.cluster.public_key
        witnesses.sync_log(self.catalog, self.cluster, lambda db: MarkedLog(db, key).list_due_entries())
        # Embedded stores have changed, and a recovered home must know what they know.
        kits.send_if_possible(self.home)
