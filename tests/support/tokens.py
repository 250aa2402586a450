"""Makes and revokes client tokens without starting a process."""

from contextlib import contextmanager

from cpod.auth import client_tokens
from cpod.catalog import Catalog, epochs
from cpod.home import Home
from cpod.stores.cluster import StoreCluster


@contextmanager
def changing(home_path):
    """Yields a transaction and the custody. When the block ends, running proxies obey."""
    home = Home.open(home_path)
    with Catalog.open(home.catalog_url) as catalog, StoreCluster.open(home) as custody:
        with catalog.write() as db:
            yield db, custody
            epoch = epochs.publish_epoch(db)
        epochs.wait_for_proxies(catalog, epoch)


def make_token(home_path, name, attributes=None, **options):
    with changing(home_path) as (db, custody):
        return client_tokens.create_client_token(db, custody, name, attributes, **options)[1]


def revoke_token(home_path, name):
    with changing(home_path) as (db, custody):
        client_tokens.revoke_client_tokens(db, custody, name)
