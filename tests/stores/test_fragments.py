import itertools
import shutil
from contextlib import closing

import pytest
from structlog.testing import capture_logs

from cpod.admin.generations import create_generation
from cpod.catalog.policies import add_policy, list_policies
from cpod.errors import CpodError, Unavailable
from cpod.policy import Policy
from cpod.stores.cluster import KeyDestroyed, LeaseStatus, StoreCluster
from cpod_keystore import disk
from tests.support.vault import OBJECTS, Vault, ready_kek


@pytest.fixture
def vault(tmp_path):
    with closing(Vault(tmp_path / "home")) as made:
        yield made


def lease_status(vault, manifest):
    return vault.cluster.renew([manifest], "proxy", 5)[manifest.key_id]


def test_any_three_stores_serve_and_two_are_an_outage(vault):
    manifest = vault.add_policy("billing")
    for down in itertools.combinations(range(1, 6), 2):
        with vault.stores_down(*down):
            assert vault.cluster.acquire(manifest, "proxy", 5).id == manifest.key_id
            assert lease_status(vault, manifest) == LeaseStatus.LEASED
    with vault.stores_down(1, 3, 5), StoreCluster.open(vault.home) as cluster:
        with pytest.raises(Unavailable, match="2 of 5"):
            cluster.acquire(manifest, "proxy", 5)
        assert lease_status(vault, manifest) == LeaseStatus.UNAVAILABLE
    assert vault.cluster.acquire(manifest, "proxy", 5).id == manifest.key_id


def test_corrupt_stores_are_named_and_do_not_count_towards_a_lease(vault):
    manifest, other = vault.add_policy("billing"), vault.add_policy("other")
    assert lease_status(vault, manifest) == LeaseStatus.LEASED
    shutil.copy(vault.file(2, manifest), vault.file(1, manifest))
    vault.file(4, manifest).write_bytes(b"")
    with capture_logs() as lines:
        assert vault.cluster.acquire(manifest, "proxy", 5).id == manifest.key_id
    assert {line["store"] for line in lines} == {"store-1", "store-4"}
    with vault.stores_down(5):
        assert list(vault.cluster.fragment_states(manifest).values()) == [
            "corrupt",
            "held",
            "held",
            "missing",
            "unreachable",
        ]
        assert vault.cluster.renew([manifest, other], "proxy", 5) == {
            manifest.key_id: LeaseStatus.UNAVAILABLE,
            other.key_id: LeaseStatus.LEASED,
        }


def test_receipts_for_another_key_do_not_look_like_a_deletion(vault):
    manifest, gone = vault.add_policy("billing"), vault.add_policy("gone")
    vault.revoke("gone")
    for number in (1, 2, 3):
        shutil.copy(vault.file(number, gone, "receipt"), vault.file(number, manifest, "receipt"))
    with pytest.raises(Unavailable):
        vault.cluster.acquire(manifest, "proxy", 5)
    assert lease_status(vault, manifest) == LeaseStatus.UNAVAILABLE
    assert vault.cluster.fragment_states(manifest)["store-1"] == "corrupt"


def test_one_receipt_shown_by_three_stores_counts_once(vault):
    manifest = vault.add_policy("billing")
    with vault.stores_down(2, 3, 4, 5):
        vault.revoke("billing")
    for number in (2, 3):
        shutil.copy(vault.file(1, manifest, "receipt"), vault.file(number, manifest, "receipt"))
    assert lease_status(vault, manifest) == LeaseStatus.UNAVAILABLE


def test_a_stalled_store_holds_up_neither_reads_nor_renewals(vault, monkeypatch):
    manifest = vault.add_policy("billing")
    monkeypatch.setattr("cpod.stores.cluster.READ_TIMEOUT_SECONDS", 3600)
    with disk.locked(vault.folder(1)):
        assert vault.cluster.acquire(manifest, "proxy", 5).id == manifest.key_id
        assert lease_status(vault, manifest) == LeaseStatus.LEASED
        vault.cluster.drop_leases([manifest.key_id], "proxy")
        monkeypatch.setattr("cpod.stores.cluster.READ_TIMEOUT_SECONDS", 0.3)
        with vault.stores_down(2, 3), pytest.raises(Unavailable):
            vault.cluster.acquire(manifest, "proxy", 5)


def test_an_edited_manifest_is_refused_even_after_the_real_one_was_seen(vault):
    manifest = vault.add_policy("billing")
    edited = manifest.model_copy(update={"k": 2})
    with pytest.raises(Unavailable, match="not signed"):
        vault.cluster.acquire(edited, "proxy", 5)
    assert lease_status(vault, edited) == LeaseStatus.UNAVAILABLE


def test_a_destroyed_key_is_reported_as_such_with_the_other_stores_down(vault):
    manifest = vault.add_policy("billing")
    vault.revoke("billing")
    with vault.stores_down(1, 2):
        with pytest.raises(KeyDestroyed):
            vault.cluster.acquire(manifest, "proxy", 5)
        assert lease_status(vault, manifest) == LeaseStatus.DESTROYED
    with pytest.raises(CpodError, match="no new key"):
        vault.add_generation("billing")


def test_a_larger_n_adds_stores_that_a_running_proxy_reaches(vault):
    with StoreCluster.open(vault.home) as running:
        manifest = vault.add_policy("wide", k=7, n=7)
        assert running.acquire(manifest, "proxy", 5).id == manifest.key_id
    assert len(vault.cluster.identity.trust().stores) == 7


def test_a_key_that_misses_a_store_is_not_recorded_and_blocks_no_rerun(vault):
    with vault.stores_down(4), pytest.raises(Unavailable, match="store-4"), vault.catalog.write() as db:
        add_policy(db, "billing", Policy.model_validate({"policy": "billing", "objects": OBJECTS}).to_json())
        create_generation(db, vault.cluster, "billing", 3, 5, ready_kek(2))
    with vault.catalog.read() as db:
        assert list_policies(db) == []
    assert set(vault.cluster.fragment_states(vault.add_policy("billing")).values()) == {"held"}


def test_a_home_keeps_its_deployment_key(vault):
    before = (vault.home.path / "deployment.key").read_bytes()
    with pytest.raises(CpodError, match="already has"):
        StoreCluster.create(vault.home)
    assert (vault.home.path / "deployment.key").read_bytes() == before
