"""Makes and revokes client tokens without starting a process."""

from contextlib import contextmanager

from cpod.auth import client_tokens
from cpod.catalog import Catalog, epochs
from cpod.home import Home
from cpod.stores.cluster import StoreCluster


@contextmanager
def changing(home_path):
    """Yields a transaction and the cluster. When the block ends, running proxies obey."""
    home = Home.open(home_path)
    with Catalog.open(home.catalog_url) as catalog, StoreCluster.open(home) as cluster:
        with catalog.write() as db:
            yield db, cluster
            epoch = epochs.publish_epoch(db)
        epochs.wait_for_proxies(catalog, epoch)


def make_token(home_path, name, attributes=None, **options):
    with changing(home_path) as (db, cluster):
        return client_tokens.create_client_token(db, cluster, name, attributes, **options)[1]


def revoke_token(home_path, name):
    with changing(home_path) as (db, cluster):
        client_tokens.revoke_client_tokens(db, cluster, name)
