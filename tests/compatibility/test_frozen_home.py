"""A home that the release made opens whole, and all that was under way in it can be finished."""

import csv
import io

import pytest

import cpod
from cpod.org.logins import Login
from tests.compatibility.frozen import V1, copy_of
from tests.compatibility.programs import error_of, path_of

FILES = V1 / "embedded"
TRUST = FILES / "trust.json"

DELETED_CONTACT = {
    "FirstName": None,
    "LastName": "[deleted]",
    "Email": None,
    "Phone": None,
    "Description": None,
}
# What the records that are not simply readable read as.
HIDDEN = {
    "erased": DELETED_CONTACT,
    "erasure pending": DELETED_CONTACT,
    "revoked": {"LastName": None, "Email": None, "Phone": None},
    "suspended": {"LastName": "[restricted]", "Email": "s****@example.org", "Phone": "[restricted]"},
    "leaving": {"LastName": "[restricted]", "Email": "l****@example.org", "Phone": "[restricted]"},
}


def assert_all_records_read_right(copy, proxy, hidden=HIDDEN):
    token = copy.facts["client_tokens"]["finance"]
    found = {label: proxy.read(record, client_token=token) for label, record in copy.records.items()}
    assert found == {
        label: record["values"] | hidden.get(label, {}) for label, record in copy.records.items()
    }


def find_ids(proxy, object_name, condition, **options):
    return {row["Id"] for row in proxy.query(f"SELECT Id FROM {object_name} WHERE {condition}", **options)}


def ids_of(copy, *labels):
    return {copy.records[label]["id"] for label in labels}


def record_option(copy, label):
    return f"--record={copy.records[label]['id']}:{copy.facts['salts'][label]}"


def assert_new_proof_verifies(copy, policy, *options):
    copy.run(f"cpod proof {policy} --out {policy} --since", FILES / "checkpoint.json")
    kept = ("--trust", TRUST, "--checkpoint", FILES / "checkpoint.json")
    assert copy.json(f"cpod verify {policy}/proof.json", *kept, *options)["valid"]


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """One copy and its proxy, for the tests that change nothing."""
    with copy_of(FILES, tmp_path_factory.mktemp("served")) as copy, copy.proxy() as proxy:
        yield copy, proxy


def test_the_org_stores_held_and_in_place_tokens_and_no_protected_value(served):
    copy, _ = served
    stored = [
        value
        for record in copy.records.values()
        for field, value in copy.org.read(record).items()
        if field not in ("Name", "Company")
    ]
    assert {value[:5] for value in stored} == {"cpod0", "cpod1"}


def test_every_record_reads_as_it_did(served):
    assert_all_records_read_right(*served)


def test_field_history_decrypts(served):
    copy, proxy = served
    contact = copy.records["updated"]["id"]
    changes = proxy.query(
        f"SELECT Field, OldValue, NewValue FROM ContactHistory WHERE ContactId = '{contact}'"
    )
    assert ("Before the update", "After the update") in [
        (row["OldValue"], row["NewValue"]) for row in changes
    ]


@pytest.mark.parametrize(
    ("object_name", "condition", "labels"),
    [
        ("Contact", "Email = 'CONTACT1@example.com'", ["contact", "same email"]),
        (
            "Contact",
            "Email IN ('contact3@example.com', 'contact7@example.com')",
            ["unicode", "after rotation"],
        ),
        ("Contact", "Email IN ('contact4@example.com', 'contact5@example.com')", []),
        ("Account", "Phone = '+44 20 7946 0001'", ["sealed"]),
    ],
)
def test_the_blind_index_finds_live_records_only(served, object_name, condition, labels):
    copy, proxy = served
    found = find_ids(proxy, object_name, condition, client_token=copy.facts["client_tokens"]["finance"])
    assert found == ids_of(copy, *labels)


def test_a_unique_value_is_still_taken(served):
    copy, proxy = served
    record = copy.records["billing 2"]
    taken = record["values"]["SSN__c"]
    assert error_of(proxy.call("POST", "sobjects/Billing__c", json={"SSN__c": taken})) == (
        400,
        "DUPLICATE_VALUE",
    )
    assert proxy.expect(200, "GET", f"sobjects/Billing__c/SSN__c/{taken}").json()["Id"] == record["id"]


def test_the_sealed_policy_decrypts_for_its_client_token_alone(served):
    copy, proxy = served
    record, tokens = copy.records["sealed"], copy.facts["client_tokens"]
    assert proxy.read(record, client_token=tokens["finance"]) == record["values"]
    jwt = proxy.expect(200, "POST", "/_cpod/token?seconds=300", client_token=tokens["finance"]).json()
    assert jwt["expires_in"] == 300
    assert proxy.read(record, client_token=jwt["token"]) == record["values"]

    masked = record["values"] | {"Description": "[restricted]", "Phone": "[restricted]"}
    assert proxy.read(record) == proxy.read(record, client_token=tokens["support"]) == masked
    refused = proxy.call("GET", path_of(record), client_token=tokens["revoked"])
    assert error_of(refused) == (403, "CPOD_TOKEN_REVOKED")


@pytest.mark.parametrize(
    ("label", "header", "count"), [("erased", "Cpod-Deleted", "1"), ("suspended", "Cpod-Restricted", "1")]
)
def test_headers_count_the_hidden_values(served, label, header, count):
    copy, proxy = served
    reply = proxy.expect(200, "GET", path_of(copy.records[label]), params={"fields": "Phone"})
    assert reply.headers[header] == count


@pytest.mark.parametrize(
    ("label", "values", "error"),
    [
        ("revoked", {"Phone": "1"}, (403, "CPOD_POLICY_DESTROYED")),
        ("suspended", {"Phone": "1"}, (403, "CPOD_POLICY_SUSPENDED")),
        ("sealed", {"Phone": "1"}, (403, "CPOD_ACCESS_DENIED")),
        ("billing 1", {"CVV__c": "123"}, (400, "CPOD_FORBIDDEN_FIELD")),
    ],
)
def test_writes_are_refused_as_they_were(served, label, values, error):
    copy, proxy = served
    assert error_of(proxy.call("PATCH", path_of(copy.records[label]), json=values)) == error


def test_old_records_can_be_updated_and_new_ones_join_them(copy):
    token = copy.facts["client_tokens"]["finance"]
    changes = {
        "contact": {"Email": "moved@example.com", "Description": "Changed"},
        "billing 1": {"SSN__c": "900-11-1111"},
        "sealed": {"Description": "Changed for finance"},
    }
    with copy.proxy() as proxy:
        for label, values in changes.items():
            proxy.update(copy.records[label], values, client_token=token)
            copy.records[label]["values"] |= values
        upsert = {"Notes__c": "Upserted"}
        proxy.expect(200, "PATCH", "sobjects/Billing__c/SSN__c/900-00-0002", json=upsert)
        copy.records["billing 2"]["values"] |= upsert
        copy.records["new"] = proxy.create("Contact", {"LastName": "New", "Email": "contact1@example.com"})
        proxy.expect(404, "GET", "sobjects/Billing__c/SSN__c/900-00-0001")

        assert_all_records_read_right(copy, proxy)
        assert find_ids(proxy, "Contact", "Email = 'contact1@example.com'") == ids_of(
            copy, "same email", "new"
        )
        assert find_ids(proxy, "Contact", "Email = 'moved@example.com'") == ids_of(copy, "contact")
    for label, values in changes.items():
        stored = copy.org.read(copy.records[label])
        assert all(stored[field].startswith("cpod") for field in values)


def test_the_unpolled_bulk_job_binds_its_keys_so_that_a_row_can_be_erased(copy):
    uploaded = {row["Name"]: row for row in csv.DictReader(io.StringIO(copy.facts["bulk_rows"]))}
    with copy.proxy() as proxy:
        (job,) = copy.org.expect(200, "GET", "jobs/ingest").json()["records"]
        results = proxy.expect(200, "GET", f"jobs/ingest/{job['id']}/successfulResults").text
        ids = {row["Name"]: row["sf__Id"] for row in csv.DictReader(io.StringIO(results))}
        first, second = (
            {"object": "Billing__c", "id": ids[name], "values": row} for name, row in uploaded.items()
        )
        assert proxy.read(first) == first["values"]

        copy.run("cpod erase Billing__c --yes", first["id"], code=1)  # It waits for operators.
        assert proxy.read(first) == {"Name": "bulk-1", "CardNumber__c": None, "Notes__c": None}
        assert proxy.read(second) == second["values"]


def test_with_a_login_a_row_of_the_unpolled_job_is_erased_and_the_old_pages_are_disclosed(copy):
    rows = {row["Name"]: row for row in csv.DictReader(io.StringIO(copy.facts["bulk_rows"]))}
    ids = {row["Name"]: row["Id"] for row in copy.sandbox.rows("Billing__c")}
    first, second = ({"object": "Billing__c", "id": ids[name], "values": row} for name, row in rows.items())

    with cpod.Deployment.open(copy.home) as deployment, pytest.raises(cpod.Incomplete) as waits:
        deployment.erase("Billing__c", first["id"], login=Login(token=copy.sandbox.token))

    (findings,) = waits.value.result.findings.values()
    assert (findings.org_checked, findings.is_complete, findings.untracked) == (True, True, True)
    with copy.proxy() as proxy:
        assert proxy.read(first) == {"Name": "bulk-1", "CardNumber__c": None, "Notes__c": None}
        assert proxy.read(second) == second["values"]


def test_upkeep_finishes_the_pending_erasure_and_other_values_survive(copy):
    copy.run("cpod upkeep", code=1)  # The old key waits for operators.
    (new,) = (each["id"] for each in copy.json("cpod approve")["requests"] if not each["approvers"])
    copy.approve("bob", "cy", request=new)
    assert_new_proof_verifies(
        copy, "contacts", record_option(copy, "erased"), record_option(copy, "erasure pending")
    )
    with copy.proxy() as proxy:
        assert_all_records_read_right(copy, proxy)
        assert find_ids(proxy, "Contact", "Email = 'contact1@example.com'") == ids_of(
            copy, "contact", "same email"
        )


def test_the_waiting_revocation_keeps_its_first_approval_and_needs_one_more(copy):
    (request,) = copy.json("cpod approve")["requests"]
    assert (request["approvers"], request["needed"]) == (["ann"], 2)
    copy.approve("cy")
    assert_new_proof_verifies(copy, "leaving")
    with copy.proxy() as proxy:
        assert_all_records_read_right(copy, proxy, HIDDEN | {"leaving": HIDDEN["revoked"]})


def test_suspended_policies_can_be_resumed(copy):
    copy.run("cpod resume suspended")
    copy.run("cpod cancel leaving")
    with copy.proxy() as proxy:
        assert_all_records_read_right(copy, proxy, HIDDEN | {"suspended": {}, "leaving": {}})


def test_the_hybrid_key_can_be_rotated_and_keeps_its_contract(copy):
    copy.run("cpod rotate billing", code=1)  # The old key waits for operators.
    (billing,) = (policy for policy in copy.json("cpod status")["policies"] if policy["name"] == "billing")
    assert (billing["algorithm"], billing["generation"]) == ("rsa-3072+ml-kem-768", 2)
    assert (billing["suspend_at"], billing["destroy_at"]) == ("3000-01-01T00:00:00Z", "3000-01-08T00:00:00Z")
    with copy.proxy() as proxy:
        assert_all_records_read_right(copy, proxy)


def test_an_operator_recovers_her_key_and_unlocks_the_sealed_policy_for_a_new_token(copy):
    passphrase = "another long passphrase"
    recovery_key = copy.facts["recovery_key_of_ann"]
    copy.run("cpod operator recover ann", CPOD_RECOVERY_KEY=recovery_key, CPOD_NEW_PASSPHRASE=passphrase)
    login = {"CPOD_OPERATOR": "ann", "CPOD_PASSPHRASE": passphrase}
    token = copy.json("cpod token create new --attr role=finance", input="y\n", **login)["token"]
    with copy.proxy() as proxy:
        assert proxy.read(copy.records["sealed"], client_token=token) == copy.records["sealed"]["values"]


def test_the_backup_restores_over_a_newer_catalog(copy):
    with copy.proxy() as proxy:
        later = proxy.create("Contact", {"LastName": "After the backup"})
    copy.run("cpod restore --yes", FILES / "latest.cpod-backup", code=1)  # It would lose that record's key.
    copy.run("cpod restore --yes --force", FILES / "latest.cpod-backup")
    with copy.proxy() as proxy:
        assert_all_records_read_right(copy, proxy)
        assert proxy.read(later) == {"LastName": "[unreadable]"}
        assert find_ids(proxy, "Contact", "Email = 'contact1@example.com'") == ids_of(
            copy, "contact", "same email"
        )


def test_the_backup_replaces_a_lost_catalog(copy):
    (copy.home / "catalog.db").unlink()
    copy.run("cpod restore --yes --force", FILES / "latest.cpod-backup")
    with copy.proxy() as proxy:
        for label, record in copy.records.items():
            if label != "sealed":  # Such a restore revokes every client token.
                assert proxy.read(record) == record["values"] | HIDDEN.get(label, {})


def test_a_backup_from_before_the_erasure_is_dead(copy):
    found = copy.json("cpod restore --dry-run", FILES / "before-erasure.cpod-backup", code=1)
    assert list(found["killed"]) == ["contacts"]


def test_the_frozen_proofs_verify(copy):
    kept = ("--trust", TRUST, "--checkpoint", FILES / "checkpoint.json")
    challenge = ("--answer", FILES / "answer.json", "--nonce", copy.facts["nonce"])
    assert copy.json("cpod verify", FILES / "revocation-proof.json", *kept, *challenge)["valid"]

    erasure = ("cpod verify", FILES / "erasure-proof.json", *kept)
    assert copy.json(*erasure, record_option(copy, "erased"))["valid"]
    assert not copy.json(*erasure, record_option(copy, "erasure pending"), code=1)["valid"]


def test_old_destructions_can_be_proved_and_challenged_again(copy):
    assert_new_proof_verifies(copy, "contacts", record_option(copy, "erased"))
    nonce = "chosen-by-the-auditor-0002"
    copy.run(f"cpod challenge revoked --nonce {nonce} --out answer.json")
    assert_new_proof_verifies(copy, "revoked", "--answer", "answer.json", "--nonce", nonce)
