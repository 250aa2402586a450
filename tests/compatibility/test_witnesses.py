"""Stores of the first release go on countersigning the log, and sign chains once they are upgraded."""

from cpod.audit import log as audit_log
from cpod.audit import witnesses
from cpod.catalog.policies import get_policy
from cpod.home import Home
from tests.compatibility.programs import Shell, start_current
from tests.compatibility.test_custodians import frozen_stores, start_released_store
from tests.support.admin import run_admin


def log_and_countersign(context, number):
    with context.catalog.write() as db:
        policy_id = get_policy(db, "contacts").id
        audit_log.append_texts(db, [(policy_id, f'{{"n":{number},"type":"cpod/export/v1"}}')])
    result = witnesses.countersign(context.catalog, context.cluster, policy_id=policy_id)
    signed = {each.store: each.type for each in result.witnessed.cosignatures}
    return [signed.get(store) or result.failures[store] for store in ("custodian-1", "custodian-2")]


def test_a_released_store_signs_version_1_up_to_its_limit(custodians_copy, monkeypatch):
    v1, v2, home = "cpod/cosignature/v1", "cpod/cosignature/v2", Home.open(custodians_copy.home)
    with frozen_stores(custodians_copy, start_released_store) as stores:
        assert run_admin(home, log_and_countersign, 1) == [v1, v1]
        stores.stop("custodian-2")
        stores.start("custodian-2", Shell(custodians_copy.folder, start_current))
        assert run_admin(home, log_and_countersign, 2) == [v1, v2]
        monkeypatch.setattr(witnesses, "FIRST_RELEASE_MAX_ENTRIES", 10)
        assert run_admin(home, log_and_countersign, 3) == [witnesses.FIRST_RELEASE_IS_FULL, v2]
