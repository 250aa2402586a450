"""Catalogs on PostgreSQL that are older than an erasure, or than the key tree."""

import os

import pytest
from simple_salesforce.exceptions import SalesforceMalformedRequest

from cpod.admin.backup.archive import unpack_backup
from cpod.home import Home
from tests.compatibility.frozen import V1, copy_of
from tests.compatibility.test_frozen_home import assert_all_records_read_right, find_ids, ids_of
from tests.support.postgres import Postgres, execute, shared_server
from tests.support.stack import deployed

POLICY = (
    "policy: contacts\nobjects: {Contact: {fields: {LastName: {}, Email: {search: true}, Description: {}}}}"
)
EMAIL = "shared@example.com"
SETTINGS = {"settle_seconds": 0.3, "upkeep_seconds": 0}


def create(stack, *names):
    return {name: stack.create("Contact", LastName=name, Email=EMAIL, Description=name) for name in names}


def run_with_login(stack, *arguments):
    stack.cpod(*arguments, env=os.environ | {"CPOD_SF_ACCESS_TOKEN": stack.sandbox.token})


def erase(stack, record_id):
    run_with_login(stack, "erase", "Contact", record_id, "--now", "--yes", "--login", "token")


def assert_reads(stack, ids, *, live, deleted):
    """LastName is held in the catalog, and Description is in place."""
    for name in (*live, *deleted):
        reply = stack.call("GET", f"sobjects/Contact/{ids[name]}?fields=LastName,Description")
        shown = [reply.json()[field] for field in ("LastName", "Description")]
        expected = ([name, name], None) if name in live else ([None, None], "2")
        assert (shown, reply.headers.get("Cpod-Deleted")) == expected


def search(stack):
    found = stack.client().query(f"SELECT Id FROM Contact WHERE Email = '{EMAIL}'")["records"]
    return {row["Id"] for row in found}


def assert_shows(stack, ids, *, live, deleted):
    assert_reads(stack, ids, live=live, deleted=deleted)
    assert search(stack) == {ids[name] for name in live}


def test_a_proxy_starts_on_a_recovery_to_a_time_before_two_erasures(tmp_path):
    with (
        Postgres() as server,
        deployed(tmp_path, POLICY, catalog=(url := server.database()), **SETTINGS) as stack,
    ):
        ids = create(stack, "Ann", "Bob")
        server.make_base_backup()
        ids |= create(stack, "Cy", "Dee")  # Only the replayed log has these.
        server.mark_restore_point("before the erasures")
        for name in ("Bob", "Dee"):
            erase(stack, ids[name])
        stack.stop()

        server.recover_to("before the erasures")
        counts = (
            "SELECT (SELECT count(*) FROM keks), (SELECT count(*) FROM erased_keys), count(*) FROM bindings"
        )
        assert execute(url, counts) == [(1, 0, 4)]
        stack.start()
        assert_shows(stack, ids, live=["Ann", "Cy"], deleted=["Bob", "Dee"])

        ids |= create(stack, "Eve")
        erase(stack, ids["Ann"])
        assert_shows(stack, ids, live=["Cy", "Eve"], deleted=["Ann", "Bob", "Dee"])


def test_a_newer_backup_is_merged_into_a_restored_older_one_while_a_proxy_serves(tmp_path):
    older, newer = tmp_path / "older.cpod-backup", tmp_path / "newer.cpod-backup"
    with deployed(tmp_path, POLICY, catalog=shared_server().database(), **SETTINGS) as stack:
        ids = create(stack, "Ann", "Bob")
        stack.cpod("backup", "--out", older)
        ids |= create(stack, "Cy")  # In a page that the older backup has.
        only_held = stack.create("Contact", LastName="Hal")
        erase(stack, ids["Bob"])
        ids |= create(stack, "Dee", "Eve")  # In one that it lacks, and the keyring lists.
        erase(stack, ids["Eve"])
        ids |= create(stack, "Fay")  # In one that no keyring lists.
        stack.cpod("backup", "--out", newer)
        stack.stop()

        stack.configure(catalog=shared_server().database())
        assert "--merge" in stack.cpod("restore", older, "--yes").stdout
        stack.start()
        run_with_login(stack, "upkeep")  # It finds no trace in the org of the key of `only_held`.
        ids |= create(stack, "Gus")
        assert_reads(stack, ids, live=["Ann", "Gus"], deleted=["Bob"])
        with pytest.raises(SalesforceMalformedRequest, match="CPOD_INDEX_INCOMPLETE"):
            search(stack)
        assert stack.read("Contact", ids["Dee"])["Description"] == "[unreadable]"

        stack.cpod("restore", newer, "--merge")
        assert_shows(stack, ids, live=["Ann", "Cy", "Dee", "Fay", "Gus"], deleted=["Bob", "Eve"])
        erase(stack, ids["Dee"])
        assert stack.read("Contact", only_held)["LastName"] == "Hal"
        assert_shows(stack, ids, live=["Ann", "Cy", "Fay", "Gus"], deleted=["Bob", "Dee", "Eve"])


def test_a_catalog_of_the_release_is_migrated_with_its_index(tmp_path):
    url = shared_server().database()
    with copy_of(V1 / "embedded", tmp_path) as copy:
        unpack_backup(Home.open(copy.home), copy.source / "latest.cpod-backup", url)
        ((entries,),) = execute(url, "SELECT count(*) FROM index_entries")
        (copy.home / "catalog.db").unlink()
        copy.configure(catalog=url)
        with copy.proxy() as proxy:
            assert_all_records_read_right(copy, proxy)
            found = find_ids(proxy, "Contact", "Email = 'contact1@example.com'")
        assert found == ids_of(copy, "contact", "same email")
    assert execute(url, "SELECT count(*) FROM index_labels") == [(entries,)]
    assert execute(url, "SELECT records FROM record_counts WHERE object = 'contact'") == [(7,)]
