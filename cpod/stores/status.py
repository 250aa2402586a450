"""The status of each store: whether it answers, and which policies depend on it."""

from collections import defaultdict
from contextlib import closing
from dataclasses import dataclass

from cpod.catalog import Catalog
from cpod.catalog.policies import PolicyState, list_policies
from cpod.home import Home
from cpod.stores.identity import DeploymentIdentity, probe_store
from cpod.stores.quorum import Quorum
from cpod_keystore.protocol.formats import Manifest

PROBE_SECONDS = 4.0


@dataclass(frozen=True, slots=True)
class StoreReport:
    """One store's row in `cpod store list`. The fields are the keys of its `--json`."""

    id: str
    zone: str
    public_key: str
    address: str | None  # An embedded store has none.
    in_service: bool
    problem: str | None  # Why it did not answer, or None if it did.
    policies: list[str]


def report_stores(home: Home) -> list[StoreReport]:
    """Calls every listed store, retired ones included, and reports on each."""
    identity = DeploymentIdentity(home.path)
    registry = identity.registry()
    serving = registry.in_service()
    dependants = policies_by_store(home)
    with closing(Quorum(identity.connect)) as quorum:
        ids = [store.identity.id for store in registry.stores]
        problems = quorum.ask(ids, lambda _, store: probe_store(store), PROBE_SECONDS).failures
    return [
        StoreReport(
            id=store.identity.id,
            zone=store.identity.zone,
            public_key=store.identity.public_key,
            address=store.endpoint.address if store.endpoint else None,
            in_service=store.identity in serving,
            problem=problems.get(store.identity.id),
            policies=dependants.get(store.identity.id, []),
        )
        for store in registry.stores
    ]


def policies_by_store(home: Home) -> dict[str, list[str]]:
    """By store id, the names of the policies, not yet destroyed, whose current key has a fragment there."""
    with Catalog.open(home.catalog_url) as catalog, catalog.read() as db:
        texts = [
            row.manifest for row in list_policies(db) if row.manifest and row.state != PolicyState.DESTROYED
        ]
    found = defaultdict(list)
    for manifest in sorted(map(Manifest.from_json, texts), key=lambda manifest: manifest.policy):
        for place in manifest.placements:
            found[place.store].append(manifest.policy)
    return dict(found)
