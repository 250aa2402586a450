import time
from contextlib import closing

import pytest

from cpod.stores.cluster import KeyDestroyed, KeyRetired, LeaseStatus
from cpod.stores.logs import LogPiece
from cpod.stores.quorum import StoreAnswers
from cpod_keystore.folder import FolderStore
from cpod_keystore.protocol.formats import Checkpoint, DestructionSchedule, Order
from cpod_keystore.protocol.merkle import Frontier, leaf_hash, root_of
from cpod_keystore.protocol.statements import now, time_of
from cpod_keystore.protocol.store import StoreError
from tests.support.stocked import STRANGER
from tests.support.vault import Vault

DAY = 86400
LOG = [leaf_hash(bytes([number])) for number in range(9)]
STORES = {f"store-{number}" for number in range(1, 6)}


@pytest.fixture
def vault(tmp_path):
    with closing(Vault(tmp_path / "home")) as made:
        yield made


def checkpoint(vault, hashes):
    return vault.cluster.identity.sign(
        Checkpoint(size=len(hashes), root=root_of(hashes).hex(), signed_at=now())
    )


def witness(vault, hashes, key=None):
    signed = checkpoint(vault, hashes).signed(key) if key else checkpoint(vault, hashes)
    states = vault.cluster.logs.read_states()
    answers = vault.cluster.logs.send(LogPiece(signed, 0, hashes, []), states.results)
    answers.failures |= states.failures
    return answers


def witnessed_logs(vault):
    states = vault.cluster.logs.read_states()
    tails = vault.cluster.logs.read_tails(states.results, {store: [Frontier()] for store in states.results})
    logs = {store: tail.leaves for store, tail in tails.results.items()}
    return StoreAnswers(logs, states.failures | tails.failures)


def set_expiry(vault, manifest):
    schedule = DestructionSchedule(
        policy_id=manifest.policy_id,
        sequence=100,
        reason="expiry",
        suspend_at=now(),
        destroy_at=time_of(time.time() + DAY),
        issued_at=now(),
    )
    schedule = vault.cluster.identity.sign(schedule)
    return schedule, vault.cluster.set_schedule(schedule, [manifest])


def expire_at(vault, *numbers):
    for number in numbers:
        FolderStore(vault.folder(number), clock=lambda: time.time() + 2 * DAY).enforce()


def rotate_away(vault, manifest):
    order = Order(
        policy_id=manifest.policy_id, reason="rotation", manifests=(manifest.digest(),), ordered_at=now()
    )
    vault.cluster.destroy(manifest, vault.cluster.identity.sign(order))


def lease_status(vault, manifest):
    return vault.cluster.renew([manifest], "proxy", 5)[manifest.key_id]


def test_an_expiry_is_a_deletion_only_once_enough_stores_have_acted(vault):
    manifest = vault.add_policy("billing")
    with vault.stores_down(5):
        schedule, answers = set_expiry(vault, manifest)
    assert answers.failures.keys() == {"store-5"}
    assert vault.cluster.schedules_by_policy([manifest.policy_id, "none"]) == {
        manifest.policy_id: dict.fromkeys(STORES - {"store-5"}, schedule),
        "none": {},
    }
    expire_at(vault, 1, 2)
    receipts = vault.cluster.fetch_receipts(manifest)
    assert (receipts.results.keys(), receipts.failures) == ({"store-1", "store-2"}, {})
    assert vault.cluster.leases_ended(manifest, STORES).results.keys() == receipts.results.keys()
    assert lease_status(vault, manifest) == LeaseStatus.LEASED
    expire_at(vault, 3)
    assert lease_status(vault, manifest) == LeaseStatus.DESTROYED
    with pytest.raises(KeyDestroyed):
        vault.cluster.acquire(manifest, "proxy", 5)
    found = vault.cluster.challenge(manifest, "nonce").results
    assert [found[store].holding for store in sorted(STORES)] == ["destroyed"] * 3 + ["held"] * 2


@pytest.mark.parametrize("expired", [(), (1, 2)])
def test_a_rotation_is_never_a_deletion_even_after_two_stores_expired_the_key(vault, expired):
    manifest = vault.add_policy("billing")
    set_expiry(vault, manifest)
    expire_at(vault, *expired)
    rotate_away(vault, manifest)
    with pytest.raises(KeyRetired, match="older than a rotation"):
        vault.cluster.acquire(manifest, "proxy", 5)
    assert lease_status(vault, manifest) == LeaseStatus.UNAVAILABLE


def test_clocks_tell_by_how_much_a_store_is_ahead(vault, monkeypatch):
    monkeypatch.setattr(
        FolderStore, "clock", lambda store: time.time() + DAY * (store.identity().id == "store-2")
    )
    skews = vault.cluster.clock_skews().results
    assert [round(skews[store] / DAY, 2) for store in sorted(STORES)] == [0, 1, 0, 0, 0]
    monkeypatch.setattr(FolderStore, "clock", lambda _: float("nan"))
    assert vault.cluster.clock_skews().failures.keys() == STORES


def test_stores_countersign_extensions_and_prefixes_and_catch_up(vault):
    assert witnessed_logs(vault).results == {store: [] for store in STORES}
    assert witness(vault, LOG[:3]).results.keys() == STORES
    with vault.stores_down(1):
        witness(vault, LOG[:5])
    for size in (9, 4, 0):
        assert witness(vault, LOG[:size]).results.keys() == STORES
    assert witnessed_logs(vault).results == dict.fromkeys(STORES, LOG)


@pytest.mark.parametrize("size", [3, 5, 9])
def test_a_rewritten_log_is_refused_however_it_is_sent(vault, size):
    witness(vault, LOG[:5])
    forked = [LOG[0], leaf_hash(b"rewritten"), *LOG[2:size]]
    assert not witness(vault, forked).results
    store = FolderStore(vault.folder(1))
    for start in range(-1, size + 1):
        with pytest.raises(StoreError, match=r"differs|must run"):
            store.witness(checkpoint(vault, forked).to_dict(), start, [leaf.hex() for leaf in forked[start:]])
    assert witnessed_logs(vault).results == dict.fromkeys(STORES, LOG[:5])


def test_a_strangers_checkpoint_an_edited_log_and_a_lost_log_count_for_nothing(vault):
    assert not witness(vault, LOG, STRANGER).results
    witness(vault, LOG[:5])
    file = vault.folder(1) / "witness.db"
    file.write_bytes(file.read_bytes().replace(LOG[4], LOG[8]))
    (vault.folder(2) / "witness.db").unlink()
    assert witnessed_logs(vault).failures.keys() == {"store-1", "store-2"}
    assert witness(vault, LOG).failures.keys() == {"store-1", "store-2"}


def test_a_replayed_statement_is_that_stores_failure(vault, monkeypatch):
    manifest = vault.add_policy("billing")
    rotate_away(vault, manifest)
    first = FolderStore(vault.folder(1))
    replayed = {
        "challenge": first.challenge(manifest.to_dict(), "old"),
        "leases_ended": first.leases_ended(manifest.key_id),
        "witness_topics": first.witness(checkpoint(vault, []).to_dict(), 0, []),
        "inspect": first.inspect(manifest.key_id),
    }
    for method, answer in replayed.items():
        monkeypatch.setattr(FolderStore, method, lambda *_, answer=answer: answer)
    assert not vault.cluster.challenge(manifest, "new").results
    assert not witness(vault, LOG).results
    for answers in (
        vault.cluster.challenge(manifest, "old"),
        vault.cluster.leases_ended(manifest, STORES),
        vault.cluster.fetch_receipts(manifest),
        witness(vault, []),
    ):
        assert answers.results.keys() == {"store-1"}


def test_embedded_clocks_have_no_say_once_there_is_a_custodian(vault, monkeypatch):
    trust = vault.cluster.identity.trust()
    stores = (*trust.stores[:4], trust.stores[4].model_copy(update={"zone": "eu"}))
    monkeypatch.setattr(vault.cluster.identity, "trust", lambda: trust.model_copy(update={"stores": stores}))
    assert vault.cluster.clock_skews().results.keys() == {"store-5"}
