"""A home with operators and a sealed policy, and what a thief can do to its catalog."""

from contextlib import contextmanager

from cpod.admin import approve as approving
from cpod.admin import sync_recipients
from cpod.admin.init import init_home
from cpod.admin.policies.apply import store_policy
from cpod.admin.rotation import rotate as rotation
from cpod.auth import client_tokens
from cpod.catalog import Catalog
from cpod.catalog.epochs import publish_epoch, wait_for_proxies
from cpod.catalog.policies import get_policy
from cpod.config import Config
from cpod.home import Home
from cpod.policy import Policy
from cpod.state.snapshot import manifest_of
from cpod.stores.cluster import StoreCluster
from tests.support.admin import run_admin
from tests.support.catalogs import default_catalog
from tests.support.erasure import World
from tests.support.operators import Team

SEALED = "access: {sealed: true, read: [{role: billing}]}\n"


@contextmanager
def editing(home):
    """The catalog and the deployment key, and no credential."""
    with Catalog.open(home.catalog_url) as catalog, StoreCluster.open(home) as cluster:
        with catalog.write() as db:
            yield db, cluster
            epoch = publish_epoch(db)
        wait_for_proxies(catalog, epoch)


def add_token(home, name, role):
    with editing(home) as (db, cluster):
        return client_tokens.create_client_token(db, cluster, name, {"role": role})[1]


def forge_access(home, name, **access):
    """Signs and logs a new version of the policy, as `policy apply` would."""
    with editing(home) as (db, cluster):
        row = get_policy(db, name)
        policy = Policy.from_json(row.document)
        changed = policy.model_copy(update={"access": type(policy.access).model_validate(access)})
        store_policy(db, cluster, changed, row.id, None)


def approve_all(home, team, *names):
    for pending in run_admin(home, approving.list_pending_requests):
        request = pending.request
        run_admin(
            home,
            approving.add_approvals,
            request.subject,
            [team.approval(name, request.statement) for name in names],
        )


class SealedWorld(World):
    def __init__(self, folder, access=SEALED):
        self.folder, self.upstream, self.history, self.copies = folder, {}, {}, []
        self.keyrings_seen = set()
        init_home(
            folder / "home",
            Config(upstream="https://example.invalid", lease_seconds=2, catalog=default_catalog()),
        )
        self.home = Home.open(folder / "home")
        self.team = Team(self.home, m=2, names=("ann", "bob"))
        self.ann = self.team["ann"].recipient_key
        self.apply(access)

    def token(self, name, role="billing"):
        return client_tokens.recipient_key_of(add_token(self.home, name, role))

    def revoke_token(self, name):
        with editing(self.home) as (db, cluster):
            client_tokens.revoke_client_tokens(db, cluster, name)

    def sync(self, agrees=lambda _: True):
        return run_admin(self.home, sync_recipients.sync_sealed_policies, self.ann, agrees)

    def manifest(self):
        return manifest_of(self.ask(get_policy, "p"))

    def holders(self):
        (standing,) = run_admin(self.home, sync_recipients.list_sealed_policies)
        return sorted(holder.name for holder in standing.recipients)

    def approve(self):
        approve_all(self.home, self.team, "ann", "bob")

    def rotate(self):
        return run_admin(self.home, rotation.rotate_key, "p", recipient_key=self.ann)

    async def unlock(self, keys, holder_key):
        return await keys.unlock((await keys.follow()).by_name["p"], holder_key)

    def unlocks(self, holder_key):
        return self.run(lambda keys: self.unlock(keys, holder_key))

    def as_holder(self, holder_key, work):
        async def unlocked(keys):
            assert await self.unlock(keys, holder_key)
            return await work(keys)

        return self.run(unlocked)

    def read_as(self, holder_key):
        return self.as_holder(holder_key, self.get)
