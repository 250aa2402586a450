import pytest

from cpod.admin.proofs import build
from cpod.audit import log as audit_log
from cpod.audit import witnesses
from cpod.audit.branches import Branch, prevailing
from cpod.catalog.tables import events
from cpod.errors import CpodError
from cpod.proof.formats import Gap
from cpod.proof.limits import is_witnessed
from cpod.proof.verifier import Questions, verify


def countersign(vault):
    return witnesses.countersign(vault.catalog, vault.cluster)


def read(vault, question):
    with vault.catalog.read() as db:
        return question(db)


def proof_since(vault, name, saved):
    proof = build.build_proof(vault.context, name, since=saved)
    assert verify(proof.to_json(), vault.cluster.identity.trust(), Questions(saved=saved)).valid
    return proof


def test_witnessing_is_due_until_most_stores_have_signed(vault):
    assert not read(vault, witnesses.is_due)
    vault.add_policy("a")
    assert read(vault, witnesses.is_due)
    with vault.stores_down(1, 2, 3):
        assert sorted(countersign(vault).failures) == ["store-1", "store-2", "store-3"]
    assert read(vault, witnesses.is_due)
    with vault.stores_down(1, 2):
        witnesses.sync_log(vault.catalog, vault.cluster)
    assert not read(vault, witnesses.is_due)


def test_stores_that_have_no_live_key_are_not_waited_for(vault):
    vault.add_policy("a", k=2, n=2)
    with vault.stores_down(3, 4, 5):
        countersign(vault)
    assert not read(vault, witnesses.is_due)


@pytest.mark.parametrize("writes_first", [False, True])
def test_a_restore_is_no_fork_and_the_proof_discloses_it(vault, writes_first):
    vault.add_policy("a")
    backup = vault.back_up_catalog()
    vault.add_policy("lost")
    saved = countersign(vault).witnessed.checkpoint
    vault.restore_catalog(backup)
    if writes_first:
        vault.add_policy("new")
    assert not countersign(vault).failures
    vault.revoke("a")
    proof = proof_since(vault, "a", saved)
    assert [(gap.first, gap.lost) for gap in proof.events_of(Gap)] == [(1, 1)]
    assert len(proof.cosignatures) == 5 and "gap" in proof.limits
    if writes_first:
        vault.revoke("new")
        assert vault.proof("new").generations[0].manifest.position == 2


def test_a_catalog_from_before_the_revocation_proves_it_again(vault):
    vault.add_policy("a")
    backup = vault.back_up_catalog()
    vault.revoke("a")
    saved = countersign(vault).witnessed.checkpoint
    vault.restore_catalog(backup)
    vault.revoke("a")
    assert is_witnessed(proof_since(vault, "a", saved))


def test_an_edited_entry_cannot_take_the_place_of_a_witnessed_one(vault):
    vault.add_policy("a")
    vault.add_policy("b")
    countersign(vault)
    witnessed = read(vault, lambda db: audit_log.tree(db).root)
    with vault.catalog.write() as db:
        db.execute(events.update().where(events.c.position == 0).values(entry='{"type":"edited"}'))
    assert not countersign(vault).failures
    assert read(vault, lambda db: audit_log.tree(db, 2).root) == witnessed
    vault.revoke("b")
    assert is_witnessed(vault.proof("b"))
    with pytest.raises(CpodError, match="does not prove"):
        vault.revoke("a")
        vault.proof("a")


def test_a_checkpoint_that_no_store_saw_does_not_survive_a_restore(vault):
    vault.add_policy("a")
    backup = vault.back_up_catalog()
    vault.add_policy("lost")
    with vault.stores_down(1, 2, 3, 4, 5):
        saved = countersign(vault).witnessed.checkpoint
    vault.restore_catalog(backup)
    vault.revoke("a")
    with pytest.raises(CpodError, match="does not extend the checkpoint"):
        proof_since(vault, "a", saved)


@pytest.mark.parametrize(
    ("own", "at_stores", "signed_sizes", "expected"),
    [
        ("abc", {"1": "ab", "2": "abc"}, {}, "abc"),
        ("a", {"1": "a", "2": "a", "3": "abc"}, {}, "abc"),
        ("ax", {"1": "ab", "2": "abc", "3": "ax"}, {}, "abc"),
        ("ax", {"1": "ab", "2": "ax"}, {}, "ax"),
        ("ax", {"1": "ab"}, {"1": 1, "2": 2, "3": 2}, "ax"),
        ("ax", {"1": "ab"}, {"1": 1, "2": 1, "3": 1}, "ab"),
    ],
)
def test_the_log_that_most_stores_can_sign_prevails(own, at_stores, signed_sizes, expected):
    def branch(log):
        shared = max(size for size in range(len(log) + 1) if own.startswith(log[:size]))
        return Branch(shared, tuple(log[shared:]))

    logs = {store: branch(log) for store, log in at_stores.items()}
    assert prevailing(len(own), logs, signed_sizes) == branch(expected)
