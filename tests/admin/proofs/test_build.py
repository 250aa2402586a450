import pytest

from cpod.admin.erasure import erase as erasure
from cpod.admin.proofs import build
from cpod.admin.rotation.rotate import rotate_key
from cpod.audit import timestamps, witnesses
from cpod.catalog import records
from cpod.catalog.refs import Binding
from cpod.errors import CpodError
from cpod.proof.erasures import Erasure
from cpod.proof.verifier import Questions, verify
from cpod_keystore.protocol.formats import Checkpoint
from tests.support.admin import run_admin

CHECKPOINT = Checkpoint(size=0, root="0" * 64, signed_at="2026-01-01T00:00:00Z")


def test_a_real_proof_is_valid_and_tells_nothing_of_other_policies(vault, authority):
    other = vault.add_policy("globex-secret", "globex", n=6)
    saved = witnesses.countersign(vault.catalog, vault.cluster).witnessed.checkpoint
    vault.add_policy("billing", "acme")
    vault.add_generation("billing")
    vault.revoke("globex-secret")
    vault.revoke("billing")
    with authority.serving() as settings:
        proof = build.build_proof(vault.context, "billing", since=saved, authority=settings)
    trust = build.trust_of(vault.cluster.identity, settings)
    assert verify(proof.to_json(), trust, Questions(saved=saved)).valid
    assert {"embedded", "witnessed", "chained", "stamped"} <= set(proof.limits)
    for foreign in ("globex", other.policy_id, other.key_id, other.digest(), "store-6"):
        assert foreign not in proof.to_json()


def test_a_proof_needs_no_store_and_then_says_that_none_witnessed_it(vault):
    vault.add_policy("billing")
    with pytest.raises(CpodError, match="no destruction to prove yet"):
        vault.proof("billing")
    with vault.stores_down(5):
        vault.revoke("billing")
    with vault.stores_down(1, 2, 3, 4, 5):
        assert {"unwitnessed", "unchained", "unsigned"} <= set(vault.proof("billing").limits)


def test_an_erasure_is_proved_before_and_after_the_policy_ends(vault):
    key = vault.add_policy("billing")
    record_id = "a01000000000001"
    with vault.catalog.write() as db:
        records.bind_keys(db, [Binding("A" * 14, record_id, key.policy_id, "billing__c")])
    salt = run_admin(vault.home, erasure.erase_records, "Billing__c", [record_id], now=True).salts[record_id]
    assert run_admin(vault.home, rotate_key, "billing").error is None
    asked = Questions(records=[(record_id, salt)])

    proof = vault.proof("billing")
    assert (proof.manifests, proof.completion, proof.successor.entry.generation) == ([key], None, 2)
    assert verify(proof.to_json(), vault.cluster.identity.trust(), asked).valid
    assert record_id not in proof.to_json() and salt not in proof.to_json()

    vault.revoke("billing")
    proof = vault.proof("billing")
    assert len(proof.generations) == 3 and len(proof.events_of(Erasure)) == 1
    assert verify(proof.to_json(), vault.cluster.identity.trust(), asked).valid


@pytest.mark.parametrize(
    ("fault", "complaint"),
    [
        ({"status": 500}, "status is 500"),
        ({"reply": lambda _: b"<html>"}, "cannot be read as an RFC 3161 response"),
        ({"reply": lambda _: bytes(70_000)}, "larger than 64 KiB"),
    ],
)
def test_a_faulty_authority_gives_an_error_and_a_way_on(authority, fault, complaint):
    with (
        authority.serving(**fault) as settings,
        pytest.raises(CpodError, match=f"{complaint}.*--no-timestamp"),
    ):
        timestamps.request_timestamp(settings, CHECKPOINT)


def test_a_replayed_timestamp_is_refused(authority):
    with authority.serving() as settings:
        earlier = bytes.fromhex(timestamps.request_timestamp(settings, CHECKPOINT))
    with authority.serving(lambda _: earlier) as settings, pytest.raises(CpodError, match="no usable answer"):
        timestamps.request_timestamp(settings, CHECKPOINT)
