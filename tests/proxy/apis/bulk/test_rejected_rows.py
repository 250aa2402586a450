"""The keys of rows that Salesforce refused are given up with their job, and no other key is."""

from cpod.catalog import Catalog, bulk
from cpod.crypto import tokens
from cpod.home import Home
from tests.support.bulk import (
    catalog,
    close_job,
    id_in,
    ingest,
    open_job,
    open_v1_job,
    rows_of,
    saved,
    upload,
    v1,
)

ROWS = "LastName,Email\nSaved,{0}@saved.example\n,{0}@refused.example\n"


def keys_by_row(stack, job):
    """Before the job's results are read."""
    rows = catalog(stack, "SELECT key_ref FROM bulk_keys WHERE job_id = ? ORDER BY row_number", job[-18:-3])
    assert rows
    return [key_ref for (key_ref,) in rows]


def given_up(stack, keys):
    return [bool(catalog(stack, "SELECT 1 FROM erased_keys WHERE key_ref = ?", key)) for key in keys]


def expire(stack, job):
    catalog(stack, "UPDATE bulk_jobs SET expires = 0 WHERE id = ?", job[-18:-3])
    open_job(stack)
    assert catalog(stack, "SELECT 1 FROM bulk_keys WHERE job_id = ?", job[-18:-3]) == []


def test_a_rejected_row_decrypts_until_its_job_is_deleted_and_then_loses_its_held_values(stack):
    job = ingest(stack, ROWS.format("deleted"), "Contact")
    keys = keys_by_row(stack, job)
    (good,) = saved(stack, job)
    (failed,) = rows_of(stack.call("GET", f"{job}/failedResults"))
    assert (failed["Email"], given_up(stack, keys)) == ("deleted@refused.example", [False, False])
    home = Home.open(stack.home)
    with Catalog.open(home.catalog_url) as opened, opened.read() as db:
        assert job[-18:-3] not in dict(bulk.list_open_batches(db))

    assert stack.call("DELETE", job).status_code == 204
    assert given_up(stack, keys) == [False, True]
    held = [catalog(stack, "SELECT token FROM held WHERE key_ref = ?", key) for key in keys]
    assert [{token == tokens.tombstone(token) for (token,) in each} for each in held] == [{False}, {True}]
    assert stack.read("Contact", good["sf__Id"])["Email"] == "deleted@saved.example"


def test_the_key_of_a_rejected_row_of_a_batch_is_discarded_when_its_job_expires(stack):
    job = open_v1_job(stack, "CSV", "Contact")
    id_in(v1(stack, "POST", f"{job}/batch", ROWS.format("batch"), "CSV"))
    keys = keys_by_row(stack, job)
    assert v1(stack, "GET", job).status_code == 200
    assert given_up(stack, keys) == [False, False]
    expire(stack, job)
    assert given_up(stack, keys) == [False, True]


def test_rows_whose_results_were_never_read_keep_their_keys(stack):
    job = ingest(stack, ROWS.format("unread"), "Contact")
    keys = keys_by_row(stack, job)
    expire(stack, job)
    assert given_up(stack, keys) == [False, False]


def test_rows_of_an_aborted_job_keep_their_keys(stack):
    job = open_job(stack, "Contact")
    upload(stack, job, ROWS.format("aborted"))
    close_job(stack, job, "Aborted")
    keys = keys_by_row(stack, job)
    assert stack.call("DELETE", job).status_code == 204
    assert given_up(stack, keys) == [False, False]


def test_a_key_that_another_writer_may_take_up_is_kept(stack):
    def upsert(amount):
        return ingest(
            stack, f"Amount__c,SSN__c\n{amount},shared\n", operation="upsert", externalIdFieldName="SSN__c"
        )

    job = upsert("x")
    keys = set(keys_by_row(stack, job))
    assert stack.call("DELETE", job).status_code == 204
    assert given_up(stack, keys) == [False]
    (row,) = saved(stack, upsert(1))
    assert stack.read("Billing__c", row["sf__Id"])["SSN__c"] == "shared"
