"""A real home with its catalog and embedded stores, for tests of keys and proofs."""

import functools
from contextlib import contextmanager

from cpod.admin.context import AdminContext
from cpod.admin.generations import create_generation
from cpod.admin.lifecycle import revocation
from cpod.admin.proofs import build
from cpod.audit import log as audit_log
from cpod.catalog import Catalog
from cpod.catalog.policies import add_policy, get_policy
from cpod.crypto.kek import Kek
from cpod.home import Home
from cpod.policy import Policy
from cpod.state.versions import AppliedPolicy
from cpod.stores.cluster import StoreCluster
from cpod_keystore.protocol.statements import now
from tests.support.catalogs import default_catalog

OBJECTS = {"Billing__c": {"fields": {"CardNumber__c": {}, "SSN__c": {}, "CVV__c": {"forbid": True}}}}


@functools.cache
def ready_kek(number):
    """RSA keys are slow to make, so tests share a few."""
    return Kek.generate()


class Vault:
    def __init__(self, path):
        path.mkdir(exist_ok=True)
        (path / "cpod.yaml").write_text(
            f"upstream: https://127.0.0.1:1\ncatalog: {default_catalog() or ''}\n"
        )
        self.home = Home.open(path)
        self.catalog = Catalog.create(self.home.catalog_url)
        self.cluster = StoreCluster.create(self.home)
        self.keys_made = 0

    @property
    def context(self):
        return AdminContext(self.home, self.catalog, self.cluster)

    def close(self):
        self.cluster.close()
        self.catalog.close()

    def add_policy(self, name, customer=None, k=3, n=5):
        policy = Policy.model_validate({"policy": name, "customer": customer, "objects": OBJECTS})
        with self.catalog.write() as db:
            add_policy(db, name, policy.to_json())
        return self.add_generation(name, k, n)

    def sign_policy(self, name):
        """As `apply` would have, which changes only a policy that is signed."""
        with self.catalog.write() as db:
            row = get_policy(db, name)
            entry = AppliedPolicy(policy_id=row.id, document=row.document, applied_at=now())
            audit_log.append(db, row.id, self.cluster.identity.sign(entry))

    def add_generation(self, name, k=3, n=5):
        self.keys_made += 1
        with self.catalog.write() as db:
            return create_generation(db, self.cluster, name, k, n, ready_kek(self.keys_made))

    def state(self, name):
        with self.catalog.read() as db:
            return get_policy(db, name).state

    def revoke(self, name):
        return revocation.revoke(self.context, [name])[0]

    def proof(self, name):
        proof = build.build_proof(self.context, name)
        build.require_valid(proof, build.trust_of(self.cluster.identity, None))
        return proof

    def folder(self, number):
        return self.home.path / "fragments" / f"store-{number}"

    def file(self, number, manifest, kind="fragment"):
        return self.folder(number) / "keys" / f"{manifest.key_id}.{kind}"

    @contextmanager
    def stores_down(self, *numbers):
        for number in numbers:
            self.folder(number).rename(self.home.path / f"away-{number}")
        yield
        for number in numbers:
            (self.home.path / f"away-{number}").rename(self.folder(number))

    def back_up_catalog(self):
        self.catalog.close()
        if url := self.home.postgres_url:
            from tests.support.postgres import shared_server

            return shared_server().database(like=url)
        return self.home.catalog_file.read_bytes()

    def restore_catalog(self, backup):
        self.catalog.close()
        if url := self.home.postgres_url:
            from tests.support.postgres import shared_server

            shared_server().put_back(backup, url)
        else:
            self.home.catalog_file.write_bytes(backup)
