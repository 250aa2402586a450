"""Store processes against a host that has the deployment key, and no operator's."""

import json
import time
from contextlib import closing

import pytest

from cpod.admin.lifecycle import destruction
from cpod.admin.proofs import build
from cpod.audit import log as audit_log
from cpod.catalog.policies import PolicyState, update_policy
from cpod.errors import CpodError
from cpod.proof.formats import Completion
from cpod.proof.report import verdict_json, verdict_text
from cpod.proof.verifier import verify
from cpod_keystore.data_dir import DataDir
from cpod_keystore.protocol.approvals import Approval, Operator, Roster
from cpod_keystore.protocol.formats import DestructionSchedule, Order
from cpod_keystore.protocol.statements import now, public_hex, time_of
from cpod_keystore.protocol.store import StoreError
from tests.proof import history as made
from tests.support.stores import custodians
from tests.support.vault import Vault

DAY = 86400


def signed(vault, statement, *names):
    subject = statement.subject(vault.cluster.public_key)
    given = (made.signed(Approval(operator=name, subject=subject, approved_at=now()), name) for name in names)
    return vault.cluster.identity.sign(statement.model_copy(update={"approvals": tuple(given)}))


def roster(m, *names, after=None):
    keys = {name: public_hex(made.key_of(name)) for name in names}
    operators = tuple(Operator(name=name, public_key=key, holder_key=key) for name, key in keys.items())
    return Roster(sequence=2 if after else 1, previous=after and after.digest(), m=m, operators=operators)


def order(key, reason="revocation"):
    return Order(policy_id=key.policy_id, reason=reason, manifests=(key.digest(),), ordered_at=now())


def term(key, sequence, seconds=None):
    end = seconds and time_of(time.time() + seconds)
    dates = {"reason": end and "expiry", "suspend_at": None, "destroy_at": end}
    return DestructionSchedule(policy_id=key.policy_id, sequence=sequence, issued_at=now(), **dates)


def holdings(vault, key):
    return sorted(vault.cluster.fragment_states(key).values())


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dual")
    with closing(Vault(folder / "home")) as vault:
        first = signed(vault, roster(2, "ann", "bob", "cy"))
        assert not vault.cluster.set_roster([first]).failures
        # The custodians come later, to a home that has been restored without its copy of the rosters.
        (vault.home.path / "rosters.json").unlink()
        with custodians(folder, vault.home.path, n=3) as stores:
            yield vault, stores, first


def test_the_host_cannot_destroy_a_key_alone(world):
    vault, stores, first = world
    cluster, key = vault.cluster, vault.add_policy("cards", k=2, n=3)

    def refused(answers, reason):
        assert not answers.results
        assert all(reason in answers.failures[store.id] for store in stores), answers.explain()

    for names in ([], ["ann"], ["ann", "ann"], ["ann", "eve"]):
        for reason in ("revocation", "rotation"):
            refused(cluster.destroy(key, signed(vault, order(key, reason), *names)), "approval of 2")
        refused(cluster.set_schedule(signed(vault, term(key, 1, DAY), *names), [key]), "approval of 2")
    refused(cluster.catch_up(key, signed(vault, term(key, 1, -DAY))), "approval of 2")
    refused(cluster.catch_up(key, []), "receipts of 2")
    refused(cluster.set_roster([signed(vault, roster(1, "eve"))]), "other operators")
    refused(cluster.set_roster([first, signed(vault, roster(1, "eve", after=first), "eve")]), "lacks the")

    # A second manifest for the same key, with a store of the host's own making whose receipt would do.
    own = key.placements[0].model_copy(
        update={"store": "mine", "public_key": public_hex(made.key_of("mine"))}
    )
    places = (*key.placements, own.model_copy(update={"index": 4}))
    disguise = cluster.identity.sign(key.model_copy(update={"k": 4, "n": 4, "placements": places}))
    receipt = made.receipt(disguise, "mine", signed(vault, order(disguise)))
    assert receipt.attests(disguise, cluster.public_key)
    refused(cluster.catch_up(disguise, [receipt]), "another manifest")

    stores[0].restart()
    assert not cluster.destroy(key, signed(vault, order(key))).results
    assert holdings(vault, key) == ["held"] * 3
    assert cluster.acquire(key, "test", 1).id == key.key_id


def test_a_cancellation_that_reached_k_stores_leaves_the_approvals_useless(world):
    vault, stores, _ = world
    cluster, key = vault.cluster, vault.add_policy("cancelled", k=2, n=3)
    kept = signed(vault, order(key), "ann", "bob")
    for store in stores[:2]:
        cluster.identity.connect(store.id).set_term(signed(vault, term(key, 1)).to_dict())
    (receipt,) = cluster.destroy(key, kept).results.values()
    assert list(cluster.catch_up(key, [receipt, receipt]).results) == []
    assert cluster.acquire(key, "test", 1).id == key.key_id


def test_two_operators_destroy_a_key_and_the_proof_names_them(world):
    vault, stores, _ = world
    cluster, key = vault.cluster, vault.add_policy("ended", k=2, n=3)
    cluster.identity.refresh_chain()
    trust = build.trust_of(cluster.identity, None)
    approved = signed(vault, order(key), "cy", "ann")
    for store in stores[:2]:
        cluster.identity.connect(store.id).destroy(key.to_dict(), approved.to_dict())
    assert holdings(vault, key) == ["destroyed", "destroyed", "held"]

    chased = cluster.catch_up(key, cluster.fetch_receipts(key).results.values())
    assert destruction.wait_for_leases(
        vault.context, destruction.log_receipts(vault.context, key, chased)
    ).is_signed_by_all_stores
    about = {"policy_id": key.policy_id, "policy": key.policy, "manifests": (key.digest(),)}
    completion = Completion(**about, customer=None, coverage=(), completed_at=now())
    with vault.catalog.write() as db:
        audit_log.append(db, key.policy_id, cluster.identity.sign(completion))
        update_policy(db, key.policy_id, state=PolicyState.DESTROYED)

    text = vault.proof("ended").to_json()
    verdict = verify(text, trust)
    assert "Approved by ann, cy (2 of 3 needed, roster 1)." in verdict_text(verdict)
    assert json.loads(json.dumps(verdict_json(verdict)))["approvals"][0]["approvers"] == ["ann", "cy"]
    unpinned = verify(text, trust.model_copy(update={"rosters": ()}))
    assert [check.name for check in unpinned.checks if not check.passed] == ["approvals"]


def test_a_store_that_a_rotation_brings_in_can_be_given_the_policys_date(world):
    vault, stores, _ = world
    cluster, key = vault.cluster, vault.add_policy("dated", k=1, n=2)
    assert not cluster.set_schedule(signed(vault, term(key, 1, DAY), "ann", "bob"), [key]).failures
    extended = signed(vault, term(key, 2, 2 * DAY))
    assert not cluster.set_schedule(extended, [key]).failures
    places = (*key.placements, key.placements[0].model_copy(update={"store": stores[2].id}))
    cluster.sync_schedule(
        cluster.identity.sign(key.model_copy(update={"generation": 2, "placements": places}))
    )
    assert not cluster.set_schedule(extended, [vault.add_generation("dated", k=2, n=3)]).failures


def test_a_store_that_obeys_other_operators_gets_no_key(world):
    vault, stores, _ = world
    file = stores[2].premises.store_folder / "rosters.json"
    kept = file.read_text()
    file.write_text(json.dumps(json.loads(kept) | {"rosters": [signed(vault, roster(1, "eve")).to_dict()]}))
    try:
        with pytest.raises(CpodError, match="other operators"):
            vault.cluster.identity.add_store(stores[2].premises.card)
        with pytest.raises(CpodError, match="other operators"):
            vault.add_policy("unplaced", k=2, n=3)
    finally:
        file.write_text(kept)


def test_a_custodians_store_cannot_pass_for_an_embedded_one(world, tmp_path):
    invitation = world[0].cluster.identity.invite("proxy")
    with pytest.raises(StoreError, match="zone local"):
        DataDir.create(tmp_path / "store", invitation, name="store", zone="local", address="127.0.0.1:1")
