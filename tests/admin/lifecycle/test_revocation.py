import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from sqlalchemy import select

from cpod.admin.context import AdminContext
from cpod.admin.lifecycle import revocation
from cpod.catalog import records
from cpod.catalog.refs import Binding
from cpod.catalog.tables import events, keks
from cpod.errors import CpodError
from cpod.stores.cluster import KeyDestroyed, LeaseStatus
from tests.support.vault import Vault


@pytest.fixture
def vault(tmp_path):
    with closing(Vault(tmp_path / "home")) as made:
        yield made


def log(vault):
    with vault.catalog.read() as db:
        return db.scalars(select(events.c.entry)).all()


def test_revoking_destroys_every_generation_of_one_policy_without_rebuilding_a_key(vault, monkeypatch):
    first, kept = vault.add_policy("billing"), vault.add_policy("kept")
    second = vault.add_generation("billing", k=2, n=3)
    monkeypatch.delattr("cpod_keystore.folder.FolderStore.acquire")
    monkeypatch.delattr("cpod.crypto.fragments.combine")
    assert vault.revoke("billing").state == vault.state("billing") == "destroyed"
    assert {file.stem for file in vault.home.path.rglob("*.fragment")} == {kept.key_id}
    assert vault.state("kept") == "active"
    assert [part.manifest.entry for part in vault.proof("billing").generations] == [first, second]


def test_reruns_resume_collect_late_stores_and_then_change_nothing(vault):
    vault.add_policy("billing")
    with vault.stores_down(3, 4, 5):
        assert vault.revoke("billing").state == vault.state("billing") == "revoking"
        with pytest.raises(CpodError, match="no destruction to prove"):
            vault.proof("billing")
    with vault.stores_down(4, 5):
        outcome = vault.revoke("billing")
    assert (outcome.state, list(outcome.keys[0].failures)) == ("destroyed", ["store-4", "store-5"])
    assert len(vault.proof("billing").generations[0].receipts) == 3
    vault.revoke("billing")
    before = log(vault)
    with vault.stores_down(1, 2, 3, 4, 5):
        assert vault.revoke("billing").state == "destroyed"
        assert len(vault.proof("billing").generations[0].receipts) == 5
    assert log(vault) == before


def test_revocation_waits_out_the_lease_of_a_proxy_that_never_answers(vault):
    manifest = vault.add_policy("billing")
    lease_end = time.time() + 0.7
    with vault.stores_down(1, 2):
        vault.cluster.acquire(manifest, "cut off", 0.7)
    with vault.stores_down(4, 5):  # Of the stores that remain, only the third knows of the lease.
        assert vault.revoke("billing").state == "destroyed"
    assert time.time() >= lease_end


def test_revocation_ends_when_the_proxy_drops_its_lease(vault):
    manifest = vault.add_policy("billing")
    vault.cluster.acquire(manifest, "proxy", 60)
    with ThreadPoolExecutor() as pool:
        running = pool.submit(vault.revoke, "billing")
        while vault.cluster.renew([manifest], "proxy", 60)[manifest.key_id] != LeaseStatus.DESTROYED:
            time.sleep(0.02)
        time.sleep(0.2)
        assert vault.state("billing") == "revoking"
        vault.cluster.drop_leases([manifest.key_id], "proxy")
        assert running.result(timeout=30).state == "destroyed"


def test_an_old_catalog_does_not_undo_a_revocation_and_can_prove_it_again(vault):
    manifest = vault.add_policy("billing")
    backup = vault.back_up_catalog()
    vault.revoke("billing")
    receipts = [logged.entry for logged in vault.proof("billing").generations[0].receipts]
    vault.restore_catalog(backup)
    assert vault.state("billing") == "active"
    with pytest.raises(KeyDestroyed):
        vault.cluster.acquire(manifest, "proxy", 5)
    vault.revoke("billing")
    assert [logged.entry for logged in vault.proof("billing").generations[0].receipts] == receipts


def test_generations_newer_than_the_catalog_are_destroyed_too(vault):
    vault.add_policy("billing")
    backup = vault.back_up_catalog()
    vault.add_generation("billing")
    vault.restore_catalog(backup)
    vault.revoke("billing")
    assert list(vault.home.path.rglob("*.fragment")) == []
    assert len(vault.proof("billing").generations) == 2


def test_two_revocations_at_once_log_each_event_once(vault):
    vault.add_policy("billing")
    with ThreadPoolExecutor() as pool:
        assert [outcome.state for outcome in pool.map(vault.revoke, ["billing"] * 2)] == ["destroyed"] * 2
    events = ["manifest", *["mark"] * 3, "order", *["receipt", "leases ended"] * 5, "completion"]
    assert len(log(vault)) == len(events)


def test_an_edited_catalog_cannot_turn_a_revocation_on_another_policy(vault):
    target, bystander = vault.add_policy("billing"), vault.add_policy("other")
    with vault.catalog.write() as db:
        db.execute(keks.update().where(keks.c.id == target.key_id).values(manifest=bystander.to_json()))
    with pytest.raises(CpodError, match="damaged"):
        vault.revoke("billing")
    assert set(vault.cluster.fragment_states(bystander).values()) == {"held"}


def test_without_the_deployment_key_nothing_changes(vault):
    vault.add_policy("billing")
    (vault.home.path / "deployment.key").unlink()
    with AdminContext.open(vault.home) as context, pytest.raises(CpodError, match="Restore it"):
        revocation.revoke(context, ["billing"])
    assert vault.state("billing") == "active"


def test_a_customer_includes_sub_accounts_but_not_similar_names(vault):
    for name, customer in {"a": "acme", "b": "acme/emea", "c": "acme-corp", "d": None}.items():
        vault.add_policy(name, customer)
    assert revocation.list_customer_policies(vault.context, "acme") == ["a", "b"]
    assert revocation.list_customer_policies(vault.context, "acme/emea") == ["b"]
    for unknown in ("acm", "", "None", "emea"):
        with pytest.raises(CpodError, match="No policy"):
            revocation.list_customer_policies(vault.context, unknown)


def test_a_customer_includes_its_other_spellings(vault):
    for name, customer in {"a": "Acme Trading", "b": "ACME\u00a0Trading/emea", "c": "Acme Tradings"}.items():
        vault.add_policy(name, customer)
    assert revocation.list_customer_policies(vault.context, "acme  trading") == ["a", "b"]


def test_a_proof_counts_records_and_names_no_record_or_other_customer(vault):
    manifest, other = vault.add_policy("billing", "acme"), vault.add_policy("globex-cards", "globex")
    rows = [("k1", "record-a", manifest), ("k2", "record-a", manifest), ("k3", "record-b", other)]
    with vault.catalog.write() as db:
        for key, record, owner in rows:
            records.bind_keys(db, [Binding(key, record, owner.policy_id, "billing__c")])
    revocation.revoke(vault.context, ["billing", "globex-cards"])
    proof = vault.proof("billing")
    assert list(map(str, proof.completion.entry.coverage)) == ["Billing__c, 1 record: CardNumber__c, SSN__c"]
    for private in ("globex", other.policy_id, other.key_id, "record-"):
        assert private not in proof.to_json()


def test_counting_the_records_blocks_no_writer(vault, monkeypatch):
    vault.add_policy("billing")

    def count_while_writing(_db, _policy_id):
        with closing(sqlite3.connect(vault.home.catalog_file, timeout=0)) as other:
            other.execute("BEGIN IMMEDIATE")
        return {"billing__c": 7}

    monkeypatch.setattr(revocation, "count_records", count_while_writing)
    vault.revoke("billing")
    assert [part.records for part in vault.proof("billing").completion.entry.coverage] == [7]
