import json
from datetime import UTC, datetime, timedelta

import pytest

from cpod.admin.erasure import erase as erasure
from cpod.catalog import Catalog, deletions
from cpod.errors import CpodError
from cpod.home import Home
from cpod.org.sweep import sweep
from cpod.sandbox.org.objects import OBJECTS
from cpod.sandbox.org.values import timestamp
from cpod.sandbox.org.writes import Writer
from tests.support.stack import deployed

POLICIES = (
    "{policy: cards, on_delete: erase, objects: {Billing__c: {fields: [CardNumber__c]}}}",
    "{policy: notes, objects: {Billing__c: {fields: [Notes__c]}}}",
)
CARD = "4111111111111111"


@pytest.fixture
def stack(tmp_path):
    with deployed(tmp_path, *POLICIES, upkeep_seconds=0) as running:
        yield running


def act(stack, record_id, *verbs):
    org = stack.sandbox._org
    with org.lock:
        for verb in verbs:
            getattr(Writer(org, org.default_user), verb)(OBJECTS["Billing__c"], record_id)
    return record_id[:15]


def create(stack, **fields):
    record_id = stack.create("Billing__c", CardNumber__c=CARD, **fields)
    return record_id, stack.stored("Billing__c", record_id)["CardNumber__c"]


def decrypts(stack, token):
    """Whether a copy of the token, as in a restored Salesforce backup, still reads as its value."""
    return (
        stack.read("Account", stack.create("Account", direct=True, Name="Copy", Description=token))[
            "Description"
        ]
        == CARD
    )


def swept(stack, **options):
    (result,) = sweep(Home.open(stack.home), **options)
    assert result.error is None
    return result


def test_only_a_record_that_has_left_the_bin_is_erased(stack):
    live, binned, undeleted, purged = records = [create(stack) for _ in range(4)]
    act(stack, binned[0], "delete")
    act(stack, undeleted[0], "delete", "undelete")
    gone = act(stack, purged[0], "delete", "purge")
    assert swept(stack, dry_run=True).erased == [gone]
    assert decrypts(stack, purged[1])

    (result,) = json.loads(stack.cpod("sweep", "--json", "--login", "token", "--now").stdout)["objects"]
    assert (result["erased"], result["in_bin"], result["undeleted"]) == ([gone], 1, 1)
    assert [decrypts(stack, token) for _, token in records] == [True, True, True, False]
    assert swept(stack).erased == []
    with Catalog.open(Home.open(stack.home).catalog_url) as catalog, catalog.read() as db:
        assert erasure.count_pending_erasures(db) == {}

    act(stack, binned[0], "undelete")
    assert swept(stack).erased == []
    assert decrypts(stack, binned[1]) and decrypts(stack, live[1])


def test_a_record_undeleted_and_then_hidden_by_sharing_is_never_erased(stack):
    record_id, token = create(stack)
    act(stack, record_id, "delete")
    assert swept(stack).in_bin == 1
    act(stack, record_id, "undelete")
    stack.sandbox.hide(record_id)
    assert stack.client().query(f"SELECT Id FROM Billing__c WHERE Id = '{record_id}'")["records"] == []
    with pytest.raises(CpodError, match="View All Data"):
        swept(stack)
    stack.sandbox.hide()
    assert swept(stack).erased == []
    assert decrypts(stack, token)


def test_a_record_that_vanished_without_a_deletion_is_kept(stack):
    before = stack.sandbox.backup()
    _, token = create(stack)
    stack.sandbox.restore(before)
    assert swept(stack).erased == []
    assert decrypts(stack, token)


def test_a_policy_that_has_not_opted_in_keeps_its_key(stack):
    record_id, token = create(stack, Notes__c="Keep me")
    gone = act(stack, record_id, "delete", "purge")
    result = swept(stack)
    assert (result.erased, result.shared) == ([], [gone])
    assert decrypts(stack, token)


def test_a_shortened_delete_log_is_still_read_and_the_gap_reported(stack):
    (seen, _), (recent, _) = create(stack), create(stack)
    act(stack, seen, "delete")
    assert swept(stack).gap is None
    gone = [act(stack, seen, "purge"), act(stack, recent, "delete", "purge")]
    store, now = stack.sandbox._org.store, datetime.now(UTC)
    del store.delete_log["Billing__c"][seen]
    store.delete_log_start = timestamp(now - timedelta(days=1))
    with Catalog.open(Home.open(stack.home).catalog_url) as catalog, catalog.write() as db:
        deletions.mark_swept(db, "billing__c", (now - timedelta(days=3)).isoformat())
    result = swept(stack)
    assert result.erased == gone
    assert result.gap[0] == (now - timedelta(days=3)).isoformat()


def test_a_delete_log_too_long_for_one_reply_is_read_in_parts(stack, monkeypatch):
    ids = [create(stack)[0] for _ in range(3)]
    gone = [act(stack, record_id, "delete", "purge") for record_id in ids]
    stack.sandbox._org.store.delete_log["Billing__c"] = {
        record_id: timestamp(datetime.now(UTC) - timedelta(days=days)) for days, record_id in enumerate(ids)
    }
    monkeypatch.setattr("cpod.sandbox.rest.replication.MAX_IDS", 1)
    assert swept(stack).erased == gone
