"""The release has only flat key pages, and its stores keep no keyrings. These tests take it from there."""

import sqlite3
from contextlib import closing
from functools import partial

import pytest

from cpod.sandbox import Sandbox
from tests.compatibility.programs import Custodians, Shell, start_current
from tests.compatibility.test_custodians import POLICY, find_key_id, frozen_stores, start_released_store
from tests.compatibility.test_frozen_home import (
    DELETED_CONTACT,
    assert_all_records_read_right,
    assert_new_proof_verifies,
    find_ids,
    ids_of,
    record_option,
)

LIVE_CONTACTS = {"contact", "same email", "unicode", "updated", "after rotation"}
DIE_BEFORE_THE_SWITCH = """
from cpod.keys.rotating.rewrapping import Rewrapper
Rewrapper.finish = lambda *_: os._exit(9)
"""


def count_pages(shell, policy):
    """How many rows the policy has of flat pages, and of tree pages."""
    query = """SELECT count(*) - count(slots), count(slots) FROM pages
        JOIN policies ON policies.id = policy_id WHERE name = ?"""
    with closing(sqlite3.connect(shell.home / "catalog.db")) as db:
        return db.execute(query, [policy]).fetchone()


def lose_catalog_and_restore(shell, backup):
    for file in shell.home.glob("catalog.db*"):
        file.unlink()
    shell.run("cpod restore --yes", backup)


def approve_new_request(copy):
    """One request, for a revocation, is waiting in the frozen home already."""
    (new,) = (each["id"] for each in copy.json("cpod approve")["requests"] if not each["approvers"])
    copy.approve("bob", request=new)
    return copy.run(f"cpod approve {new} --yes --operator cy").stdout


def list_keys_with_fragments(copy):
    return {file.stem for file in copy.home.glob("fragments/*/keys/*.fragment")}


def assert_contacts_are_found(copy, proxy, *labels):
    emails = ", ".join(f"'contact{number}@example.com'" for number in range(1, 8))
    assert find_ids(proxy, "Contact", f"Email IN ({emails})") == ids_of(copy, *labels)


def test_the_first_rotation_converts_the_pages_and_its_backup_outlives_the_next_erasure(copy):
    copy.run("cpod status")
    pages, _ = count_pages(copy, "contacts")
    earlier = set(copy.home.rglob("*.cpod-backup"))

    copy.run("cpod rotate contacts", code=1)  # The old key waits for operators.
    said = approve_new_request(copy)
    (backup,) = set(copy.home.rglob("*.cpod-backup")) - earlier
    assert backup.name in said and "flat key pages" in " ".join(said.split())
    assert count_pages(copy, "contacts") == (0, pages)

    key_of_backup = find_key_id(copy, "contacts")
    copy.run("cpod erase Contact --yes --now", copy.records["same email"]["id"], code=1)
    approve_new_request(copy)
    assert key_of_backup not in list_keys_with_fragments(copy)

    lose_catalog_and_restore(copy, backup)
    with copy.proxy() as proxy:
        for label in (*LIVE_CONTACTS, "erased", "erasure pending"):
            is_live = label in LIVE_CONTACTS - {"same email"}
            record = copy.records[label]
            assert proxy.read(record) == (record["values"] if is_live else DELETED_CONTACT)
        assert_contacts_are_found(copy, proxy, *LIVE_CONTACTS - {"same email"})


@pytest.mark.parametrize("has_switched", [False, True], ids=["before its switch", "after its switch"])
def test_a_rotation_that_the_release_began_is_finished(copy, start_released, has_switched):
    released = Shell(
        copy.folder, partial(start_released, patch="" if has_switched else DIE_BEFORE_THE_SWITCH)
    )
    old_key, other_keys = find_key_id(released, "contacts"), list_keys_with_fragments(copy)
    released.run("cpod rotate contacts", code=1 if has_switched else 9)  # With 1, it waits for operators.
    assert len(list_keys_with_fragments(copy) - other_keys) == 1

    with copy.proxy() as proxy:
        assert_contacts_are_found(copy, proxy, *LIVE_CONTACTS)
        copy.records["new"] = proxy.create("Contact", {"LastName": "New", "Email": "contact2@example.com"})
        copy.run("cpod upkeep", code=1)
        approve_new_request(copy)
        assert list_keys_with_fragments(copy) == other_keys - {old_key} | {find_key_id(copy, "contacts")}
        assert_new_proof_verifies(copy, "contacts", record_option(copy, "erasure pending"))

        copy.run("cpod rotate contacts", code=1)
        approve_new_request(copy)
        assert count_pages(copy, "contacts")[0] == 0
        assert_all_records_read_right(copy, proxy)
        assert_contacts_are_found(copy, proxy, *LIVE_CONTACTS, "new")


def test_with_released_stores_each_rotation_makes_a_backup_until_they_are_upgraded(custodians_copy):
    copy, record = custodians_copy, custodians_copy.records["contact"]
    with frozen_stores(copy, start_released_store) as stores:
        first, second = (copy.json("cpod rotate contacts") for _ in range(2))
        flat, outdated = first["notes"]
        assert "flat key pages" in flat and "Upgrade custodian-1, custodian-2, custodian-3" in outdated
        assert second["notes"] == [outdated]
        assert copy.json("cpod restore --dry-run", first["backup"], code=1)["killed"] == ["contacts"]
        lose_catalog_and_restore(copy, second["backup"])
        copy.run("cpod upkeep")

        for name in stores.NAMES:
            stores.stop(name)
            stores.start(name, Shell(copy.folder, start_current))
        third = copy.json("cpod rotate contacts")
        assert third["notes"] == []
        lose_catalog_and_restore(copy, second["backup"])
        with copy.proxy() as proxy:
            assert proxy.read(record) == record["values"]


def test_the_release_works_with_upgraded_stores_and_is_then_upgraded_itself(tmp_path, start_released):
    released, current = Shell(tmp_path, start_released), Shell(tmp_path)
    with Sandbox().running() as url, Custodians(current) as stores:
        released.run("cpod init --upstream", url)
        released.configure(upkeep_seconds=0)
        stores.create(released)
        stores.start_and_add(released)
        released.apply(POLICY)

        def assert_shows_only(proxy, *live):
            for record in records:
                assert proxy.read(record) == (
                    record["values"] if record in live else dict.fromkeys(record["values"])
                )
            assert find_ids(proxy, "Contact", "Email = 'one@example.com'") == {each["id"] for each in live}

        with released.proxy() as proxy:
            records = first, second, third, fourth = [
                proxy.create("Contact", {"LastName": f"Family{number}", "Email": "one@example.com"})
                for number in range(4)
            ]
            (salt,) = released.json("cpod erase Contact --yes --now", first["id"])["salts"].values()
            assert_shows_only(proxy, second, third, fourth)
        released.run("cpod proof contacts --out erasure")
        current.run("cpod trust --out trust.json")
        current.run(f"cpod verify --trust trust.json erasure/proof.json --record {first['id']}:{salt}")

        with current.proxy() as proxy:
            assert_shows_only(proxy, second, third, fourth)
        (converted,) = current.json("cpod erase Contact --yes --now", second["id"])["rotations"]
        (later,) = current.json("cpod erase Contact --yes --now", third["id"])["rotations"]
        assert current.json("cpod restore --dry-run", later["backup"])["losses"] == []
        lose_catalog_and_restore(current, converted["backup"])
        with current.proxy() as proxy:
            assert_shows_only(proxy, fourth)
