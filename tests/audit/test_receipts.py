from contextlib import closing

import pytest
from sqlalchemy import func

from cpod.audit import log as audit_log
from cpod.audit.receipts import find_signers
from cpod.catalog.tables import events
from cpod_keystore.protocol.formats import Receipt
from tests.support.vault import Vault

STORES = {f"store-{number}" for number in range(1, 6)}


@pytest.fixture
def revoked(tmp_path):
    with closing(Vault(tmp_path / "home")) as vault:
        keys = [vault.add_policy("p"), vault.add_generation("p")]
        vault.revoke("p")
        yield vault, keys


def test_a_receipt_that_was_found_valid_does_not_count_once_it_is_changed(revoked):
    vault, (first, second) = revoked
    with vault.catalog.write() as db:

        def signers():
            return find_signers(db, vault.cluster, first.policy_id, [first, second])

        assert signers() == {first.key_id: STORES, second.key_id: STORES}
        position, receipt = audit_log.entries(db, first.policy_id, Receipt, naming=first.key_id).popitem()
        backdated = func.replace(events.c.entry, receipt.destroyed_at, "2001-01-01T00:00:00Z")
        db.execute(events.update().where(events.c.position == position).values(entry=backdated))
        assert signers() == {first.key_id: STORES - {receipt.store}, second.key_id: STORES}


def test_a_receipt_that_was_found_valid_does_not_count_for_another_manifest(revoked):
    vault, (first, _) = revoked
    other = first.model_copy(update={"k": 2})
    with vault.catalog.read() as db:
        assert find_signers(db, vault.cluster, first.policy_id, [first]) == {first.key_id: STORES}
        assert find_signers(db, vault.cluster, first.policy_id, [other]) == {first.key_id: set()}
