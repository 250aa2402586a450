"""Tokens that end up in another record than the one they were made for."""

import json

import pytest

from tests.support import bulk, soap
from tests.support.people import GONE, as_csv, newest, person, revealed, shown
from tests.support.stack import deployed


@pytest.mark.parametrize("named", ["Contact", "Lead"])
def test_a_converted_lead_and_its_contact_are_erased_together(stack, erase, named):
    ids = {"Lead": stack.create("Lead", Company="Acme", **person("Ann"))}
    ids["Contact"], _ = stack.sandbox.convert_lead(ids["Lead"])

    result = erase(named, ids[named])

    assert result["linked"] == [record_id[:15] for name, record_id in ids.items() if name != named]
    assert [shown(stack, name, record_id) for name, record_id in ids.items()] == [GONE, GONE]


def test_a_chain_of_merges_is_followed_even_after_a_loser_was_purged(stack, erase):
    first = stack.create("Contact", **person("Ann"))
    second = stack.create("Contact", LastName="Annson", Phone="+1 555 0100")
    master = stack.create("Contact", LastName="Annson")
    stack.sandbox.merge(second, first)
    stack.sandbox.merge(master, second)
    stack.cpod("scan", "--changed", check=False)
    stack.sandbox.purge(first)

    erase("Contact", master)

    assert shown(stack, "Contact", master) == shown(stack, "Contact", second) == GONE


def test_a_merge_through_the_proxy_is_followed_though_no_walk_saw_it(stack, erase):
    ann = person("Ann")
    master, loser = stack.create("Contact", **person("Ann")), stack.create("Contact", **ann)
    backed_up = stack.stored("Contact", loser)["Description"]
    row = soap.record("Contact", tag="masterRecord", Id=master)
    call = f"<merge><request>{row}<recordToMergeIds>{loser}</recordToMergeIds></request></merge>"
    assert stack.call("POST", soap.PARTNER, data=soap.envelope(call), headers=soap.HEADERS).ok
    stack.sandbox.purge(loser)
    assert revealed(stack, backed_up) == ann["Description"]

    assert erase("Contact", master)["linked"] == [loser[:15]]

    assert revealed(stack, backed_up) is None


@pytest.mark.parametrize(
    "walk", [("erase", "Lead", "00Q" + "0" * 12, "--dry-run"), ("scan", "--changed")], ids=["erase", "scan"]
)
def test_a_pending_key_on_a_lead_and_on_its_contact_is_the_leads(stack, erase, walk):
    stack.sandbox.fail_next("POST", "/sobjects/Lead$", 503, after_saving=True)
    stack.call("POST", "sobjects/Lead", json=person("Ann") | {"Company": "Acme"})
    lead = newest(stack, "Lead")
    contact, _ = stack.sandbox.convert_lead(lead)
    stack.cpod(*walk, check=False)
    clone = stack.sandbox.clone(contact)
    stack.sandbox.purge(lead)

    assert erase("Contact", clone, code=1)["copies"] == {lead[:15]: "source", contact[:15]: "copy"}


@pytest.mark.parametrize("erased", [0, 1], ids=["the source", "the clone"])
def test_a_clone_stops_the_erasure_until_the_other_record_is_kept(stack, erase, erased):
    ann = person("Ann")
    source = stack.create("Contact", **ann)
    ids = [source, stack.sandbox.clone(source)]
    target, other = ids[erased], ids[1 - erased]

    refused = erase("Contact", target, code=1)
    assert refused["copies"] == {other[:15]: ["copy", "source"][erased]}
    assert shown(stack, "Contact", target) == ann

    erase("Contact", target, "--copies", "keep")
    assert (shown(stack, "Contact", target), shown(stack, "Contact", other)) == (GONE, ann)
    found = stack.call("GET", "query", params={"q": f"SELECT Id FROM Contact WHERE Email = '{ann['Email']}'"})
    assert [record["Id"] for record in found.json()["records"]] == [other]
    assert not stack.places_holding(ann["Email"])


def test_erasing_copies_takes_only_the_copied_values(stack, erase):
    source = stack.create("Contact", **person("Ann"))
    clone = stack.sandbox.clone(source)
    stack.call("PATCH", f"sobjects/Contact/{clone}", json={"LastName": "Bobson"})

    erase("Contact", source, "--copies", "erase")

    assert shown(stack, "Contact", clone) == GONE | {"LastName": "Bobson"}


def test_a_copy_that_was_overwritten_needs_no_choice(stack, erase):
    bob, source = person("Bob"), stack.create("Contact", **person("Ann"))
    clone = stack.sandbox.clone(source)
    stack.cpod("scan", "--changed", check=False)
    stack.call("PATCH", f"sobjects/Contact/{clone}", json=bob)

    assert erase("Contact", source)["copies"] == {}
    assert shown(stack, "Contact", clone) == bob


def test_a_copy_that_cannot_be_kept_stops_the_erasure(stack, erase):
    ann = person("Ann")
    source = stack.create("Contact", **ann)
    clone = stack.sandbox.clone(source)
    stack.call("DELETE", f"sobjects/Contact/{clone}")

    assert "recycle bin" in erase("Contact", source, "--copies", "keep", code=1)["refusal"]
    assert shown(stack, "Contact", source) == shown(stack, "Contact", clone) == ann


def test_a_copy_whose_value_is_only_in_the_journal_is_not_taken_for_kept(tmp_path):
    def capitalise(new, old):
        if old:
            new["Description"] = new["Description"].upper()

    with deployed(
        tmp_path, "policy: p\nobjects: {Contact: {fields: [Description]}}", lease_seconds=2
    ) as stack:
        source = stack.create("Contact", LastName="Annson", Description="Her notes")
        clone = stack.sandbox.clone(source)
        remove = stack.sandbox.add_trigger("Contact", capitalise)
        assert stack.cpod("migrate", check=False).returncode == 1
        remove()

        refused = stack.cpod("erase", "Contact", source, "--copies", "keep", "--yes", check=False)
        assert (refused.returncode, "unfinished work" in refused.stdout) == (1, True)

        stack.cpod("migrate", "--put-back")
        stack.cpod("erase", "Contact", source, "--copies", "keep", "--yes")
        assert [stack.read("Contact", each)["Description"] for each in (source, clone)] == [None, "Her notes"]


def test_a_record_that_would_go_with_a_migrated_copy_is_named_before_the_choice(tmp_path):
    policy = "policy: p\nobjects: {Lead: {fields: [Phone]}, Contact: {fields: [Phone]}}"
    with deployed(tmp_path, policy, lease_seconds=2) as stack:
        source = stack.create("Lead", LastName="Annson", Company="Acme", Phone="+1 555 0100")
        clone = stack.sandbox.clone(source)
        stack.cpod("migrate")
        contact, _ = stack.sandbox.convert_lead(clone)

        refused = stack.cpod("erase", "Lead", source, "--yes", "--json", check=False)

        assert json.loads(refused.stdout)["copies"] == {clone[:15]: "reencrypted", contact[:15]: "linked"}
        assert stack.read("Contact", contact)["Phone"] == "+1 555 0100"


def test_keeping_a_copy_does_not_overwrite_a_write_that_comes_between(stack, erase):
    ann = person("Ann")
    source = stack.create("Contact", **ann)
    clone = stack.sandbox.clone(source)

    def write_first(request):
        if "If-Unmodified-Since" in request.headers:
            remove()
            stack.call("PATCH", f"sobjects/Contact/{clone}", json={"Phone": "+1 555 0100"})

    remove = stack.sandbox.on_request(write_first)
    erase("Contact", source, "--copies", "keep")

    assert shown(stack, "Contact", clone) == ann | {"Phone": "+1 555 0100"}


def test_an_upsert_that_creates_another_record_than_expected_has_its_own_key(stack, erase):
    bob, ann_id = person("Bob"), stack.create("Contact", ExternalId__c="reused", **person("Ann"))
    stack.sandbox.pause_jobs()
    bulk.ingest(
        stack,
        as_csv(bob | {"ExternalId__c": "reused"}),
        "Contact",
        "upsert",
        externalIdFieldName="ExternalId__c",
    )
    stack.call("DELETE", f"sobjects/Contact/{ann_id}")
    stack.sandbox.run_jobs()

    erase("Contact", ann_id)

    assert (shown(stack, "Contact", ann_id), shown(stack, "Contact", newest(stack, "Contact"))) == (GONE, bob)


def test_a_job_that_resends_her_token_stops_the_erasure_until_it_has_run(stack, erase):
    ann = person("Ann")
    ann_id = stack.create("Contact", ExternalId__c="resent", **ann)
    stack.sandbox.pause_jobs()
    bulk.ingest(
        stack,
        as_csv(ann | {"ExternalId__c": "resent"}),
        "Contact",
        "upsert",
        externalIdFieldName="ExternalId__c",
    )

    assert "unfinished Bulk jobs" in erase("Contact", ann_id, code=1)["refusal"]
    stack.sandbox.run_jobs()
    erase("Contact", ann_id)


def test_an_address_that_moves_after_an_unpolled_upsert_brings_no_key_with_it(stack, erase):
    ann, bob = person("Ann") | {"Email": "info@example.com"}, person("Bob")
    bulk.ingest(stack, as_csv(ann), "Contact", "upsert", externalIdFieldName="Email")
    ann_id = newest(stack, "Contact")
    stack.call("PATCH", f"sobjects/Contact/{ann_id}", json={"Email": "ann@example.com"})
    del bob["Email"]
    bob_id = stack.call("PATCH", "sobjects/Contact/Email/info@example.com", json=bob).json()["id"]

    assert erase("Contact", ann_id)["copies"] == {}

    assert shown(stack, "Contact", bob_id) == bob | {"Email": "info@example.com"}


@pytest.mark.parametrize("key", ["Email", "ExternalId__c"])
def test_a_nightly_sync_changes_only_the_tokens_of_values_that_changed(stack, key):
    ann = person("Ann") | {"ExternalId__c": f"nightly-{key}"}

    def sync(values):
        job = bulk.ingest(stack, as_csv(values), "Contact", "upsert", externalIdFieldName=key)
        stored = stack.stored("Contact", bulk.saved(stack, job)[0]["sf__Id"])
        return {name: stored[name] for name in GONE}

    first, second, third = sync(ann), sync(ann), sync(ann | {"Phone": "+1 555 0100"})

    assert first == second
    assert [name for name in GONE if second[name] != third[name]] == ["Phone"]
