"""An operator who has the deployment key cannot take back what real stores have counted."""

import pytest

from cpod.admin.lifecycle import revocation
from cpod.admin.proofs import excerpt
from cpod.audit import log as audit_log
from cpod.audit import witnesses
from cpod.catalog.policies import get_policy
from cpod.proof import chains, coverage
from cpod.proof.coverage import ScanStatus
from cpod.proof.disclosures import Export, FieldCount, PolicyVersion, Scan, ScannedField
from cpod.proof.erasure_requests import summarize_requests
from cpod.proof.summary import date_customers
from cpod.proof.topics import Topic
from cpod_keystore.protocol.statements import now
from tests.support.admin import run_admin
from tests.support.erasure import quick_keys, record
from tests.support.proving import failures, prove, signed_again
from tests.support.site import Site


@pytest.fixture
def site(tmp_path):
    with quick_keys():
        yield Site(tmp_path)


def log(site, kind, **members):
    def append(context):
        with context.change() as db:
            policy_id = get_policy(db, "p").id
            statement = kind(policy_id=policy_id, policy="p", at=now(), **members)
            audit_log.append(db, policy_id, context.cluster.identity.sign(statement))

    run_admin(site.home, append)


def scan(site, clear=0):
    counts = {"sealed": 5, "deleted": 0, "clear": clear, "damaged": 0, "copied": 0, "forbidden": 0}
    log(site, Scan, fields=(ScannedField(object="A__c", field="B__c", complete=True, **counts),))


def export(site, values=5):
    log(site, Export, fields=(FieldCount(object="A__c", field="B__c", values=values),))


def revoked_proof(site):
    site.change(revocation.revoke)
    return prove(site.home)


def test_an_unclean_scan_and_an_export_cannot_be_dropped(site):
    scan(site)
    scan(site, clear=3)
    export(site)
    proof = revoked_proof(site)
    assert coverage.scan_status_of(proof) is ScanStatus.UNCLEAN and "chained" in proof.limits

    awkward = (Topic.UNCLEAN_SCANS, Topic.EXPORTS)
    events = tuple(
        each
        for each in proof.events
        if not (isinstance(each.entry, Export) or (isinstance(each.entry, Scan) and not each.entry.is_clean))
    )
    others = tuple(chain for chain in proof.chains if chain.topic not in awkward)
    heads = {each.topic: each for each in proof.cosignatures[0].chains.heads}
    only_counted = tuple(
        chain.model_copy(update={"skipped": 1, "base": heads[chain.topic].head})
        if chain.topic in awkward
        else chain
        for chain in proof.chains
    )
    for kept in (proof.chains, others, only_counted):
        assert list(failures(site.home, signed_again(site.home, proof, events=events, chains=kept))) == [
            "chains"
        ]

    # Nor does it help to drop the stores' counts too.
    bare = signed_again(site.home, proof, events=events, chains=others, cosignatures=())
    assert list(failures(site.home, bare)) == ["chains"]


def test_a_proof_made_while_the_stores_are_away_is_valid_and_shows_no_clean_scan(site):
    scan(site)
    assert coverage.scan_status_of(revoked_proof(site)) is ScanStatus.CLEAN
    with site.down(1, 2, 3):
        proof = prove(site.home)
    assert failures(site.home, proof) == {} and {"unchained", "unscanned"} <= set(proof.limits)


def test_the_stores_cannot_be_passed_off_as_those_of_the_first_release(site):
    proof = revoked_proof(site)
    plain = run_admin(site.home, lambda context: witnesses.countersign(context.catalog, context.cluster))
    uncounted = signed_again(site.home, proof, cosignatures=plain.witnessed.cosignatures)
    assert list(failures(site.home, uncounted)) == ["chains"]

    events = tuple(each for each in proof.events if not isinstance(each.entry, PolicyVersion))
    older = uncounted.model_copy(update={"type": "cpod/proof/v1", "about": None, "chains": None})
    assert "leases-ended/v2" in failures(site.home, signed_again(site.home, older, events=events))["format"]


def test_every_customer_that_the_policy_has_named_is_shown(site):
    for customer in ("Acme", "Globex"):
        site.apply(f"customer: {customer}")
    proof = revoked_proof(site)
    assert [each.customer for each in date_customers(proof)] == [None, "Acme", "Globex"]
    events = tuple(each for each in proof.events if getattr(each.entry, "customer", None) != "Acme")
    assert list(failures(site.home, signed_again(site.home, proof, events=events))) == ["chains"]


def test_what_a_restore_loses_is_counted_and_outdates_a_clean_scan(site):
    scan(site)
    backup = site.backup()
    scan(site, clear=3)
    export(site)
    export(site, values=7)
    site.restore(backup)
    proof = revoked_proof(site)
    assert chains.count_lost(proof) == {Topic.EXPORTS: 2, Topic.UNCLEAN_SCANS: 1}
    assert {"lost", "exported", "unscanned", "chained"} <= set(proof.limits)


def test_only_the_last_clean_scan_is_shown(site):
    for _ in range(3):
        scan(site)
    proof = revoked_proof(site)
    assert len(proof.events_of(Scan)) == 1 and coverage.scan_status_of(proof) is ScanStatus.CLEAN
    assert "skipped" not in proof.limits


def test_a_chain_that_is_too_long_is_shown_in_part_and_says_so(site, monkeypatch):
    monkeypatch.setattr(chains, "MIN_SHOWN_ENTRIES", 2)
    monkeypatch.setattr(excerpt, "_SHOWN_OF_OTHER_TOPICS", (2, 2**20))
    for values in range(5):
        export(site, values)
    proof = revoked_proof(site)
    assert [each.fields[0].values for each in proof.events_of(Export)] == [3, 4]
    assert chains.count_skipped(proof) == {Topic.EXPORTS: 3} and "skipped" in proof.limits


def test_a_pending_erasure_is_counted(site):
    site.write({record(1): "one", record(2): "two"})
    site.erase(1, now=True)
    salts = site.erase(2).salts
    proof = prove(site.home)
    summary = summarize_requests(proof)
    assert (summary.records, summary.pending) == (2, 1)
    assert list(failures(site.home, proof, records=list(salts.items()))) == ["records"]
    site.rotate()
    assert summarize_requests(prove(site.home)).pending == 0
