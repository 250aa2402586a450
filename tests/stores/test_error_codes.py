"""The code of a store's error reaches the caller, from an embedded store and over the network."""

from contextlib import closing

import pytest

from cpod_keystore.protocol.formats import DestructionSchedule, Order
from cpod_keystore.protocol.statements import now
from cpod_keystore.protocol.store import StoreErrorCode
from tests.support.stores import custodians
from tests.support.vault import Vault


@pytest.fixture
def vault(tmp_path):
    with closing(Vault(tmp_path / "home")) as made:
        yield made


def assert_codes(cluster, manifest, lost, intact, down):
    order = Order(
        policy_id=manifest.policy_id, reason="revocation", manifests=(manifest.digest(),), ordered_at=now()
    )
    destroyed = cluster.destroy(manifest, cluster.identity.sign(order))
    assert (destroyed.results.keys(), destroyed.failures.keys()) == ({intact}, {lost, down})
    assert destroyed.codes == {lost: StoreErrorCode.NO_FRAGMENT}
    assert destroyed.failed_with(StoreErrorCode.TOO_LATE) == set()

    cancellation = DestructionSchedule(
        policy_id=manifest.policy_id,
        sequence=9,
        reason=None,
        suspend_at=None,
        destroy_at=None,
        issued_at=now(),
    )
    cancelled = cluster.set_schedule(cluster.identity.sign(cancellation), [manifest])
    assert cancelled.failures.keys() == {lost, intact, down}
    assert cancelled.failed_with(StoreErrorCode.TOO_LATE) == {lost, intact}


def test_embedded_stores_give_codes_and_an_outage_has_none(vault):
    manifest = vault.add_policy("billing", k=2, n=3)
    vault.file(1, manifest).unlink()
    with vault.stores_down(3):
        assert_codes(vault.cluster, manifest, "store-1", "store-2", "store-3")


def test_custodians_give_codes_and_an_outage_has_none(vault, tmp_path):
    with custodians(tmp_path, vault.home.path, 3) as (lost, intact, down):
        manifest = vault.add_policy("billing", k=2, n=3)
        lost.file(manifest.key_id).unlink()
        down.kill()
        assert_codes(vault.cluster, manifest, lost.id, intact.id, down.id)
