"""Writes tests/vectors/proof-v1. After a change of format, run `python -m tests.proof.make_vectors`.

Everything but the timestamps and their authority comes out the same each time.
"""

import json
import tempfile
from pathlib import Path

from cpod.audit import timestamps
from cpod.proof.disclosures import Export, Migration, Release
from cpod.proof.files import render
from cpod.proof.limits import LIMITS
from tests.proof import history as made
from tests.proof.authority import Authority
from tests.proof.history import History, reissued, signed
from tests.support.paths import ROOT

VECTORS = ROOT / "tests/vectors/proof-v1"
CASES = {}


def case(*failures):
    """Registers a change to the history, or a function that returns a proof, with the checks it must fail."""

    def register(change):
        CASES[change.__name__.replace("_", "-")] = (change, list(failures))

    return register


@case()
def good(_):
    pass


@case()
def good_erasure(history):
    history.stop_after_the_erasure()


@case()
def good_after_outage_and_restore(history):
    history.receipts[1].pop()
    history.leases[1].pop()
    history.witnesses = ["store-1"]
    history.disclose_a_gap()


@case()
def good_with_a_stray_key(history):
    history.events.append(signed(history.order.model_copy(update={"manifests": (made.hashed("stray"),)})))


@case()
def good_scanned_clean(history):
    history.disclose(made.scan(("EMAIL", "Phone")))


@case()
def good_with_every_disclosure(history):
    history.disclose(made.scan(at="2026-01-02T00:00:00Z", sealed=0, clear=1200))
    history.disclose(made.transfer(Migration, 1000), made.transfer(Migration, 200))
    history.disclose(made.transfer(Release, 7), made.transfer(Export, 1), made.scan())


@case()
def good_with_an_unclean_scan(history):
    history.disclose(made.scan(), made.scan(copied=2))


@case()
def good_with_a_field_never_scanned(history):
    history.disclose(made.scan(("Email",)))


@case("limits")
def clean_scan_put_last(history):
    history.disclose(made.scan(), made.scan(complete=False))
    proof = history.proof()
    limits = tuple(limit for limit in proof.limits if limit != LIMITS["unclean"][1])
    return reissued(proof, events=proof.events[::-1], limits=limits)


@case("generations")
def another_policys_scan(history):
    history.disclose(made.scan().model_copy(update={"policy_id": "other"}))


@case()
def good_approved(history):
    history.approve("bob", "cy")


@case()
def good_approved_under_a_later_roster(history):
    later = made.approved(made.roster(2, ["bob", "dee"], made.ROSTERS[-1]), "ann", "cy")
    history.approve("bob", "dee", rosters=(*made.ROSTERS, later))


@case()
def good_before_there_were_operators(history):
    history.rosters = made.ROSTERS


@case("approvals")
def too_few_approvals(history):
    history.approve("bob")


@case("approvals")
def operator_counted_twice(history):
    history.approve("bob", "bob")


@case("approvals")
def approval_by_a_stranger(history):
    history.approve("bob", "stranger")


@case("approvals")
def forged_approval(history):
    history.approve("bob", made.approval(history.schedule, "cy", signer="deployment"))


@case("approvals")
def forged_third_approver(history):
    history.approve("bob", "cy", made.approval(history.schedule, "ann", signer="deployment"))


@case("approvals")
def another_policys_approval(history):
    history.approve("bob", made.approval(history.schedule.model_copy(update={"policy_id": "other"}), "cy"))


@case("approvals")
def another_dates_approval(history):
    later = history.schedule.model_copy(update={"destroy_at": "2036-01-08T00:00:00Z"})
    history.approve("bob", made.approval(later, "cy"))


@case("approvals")
def another_deployments_approval(history):
    history.approve("bob", made.approval(history.schedule, "cy", deployment_key=made.hashed("elsewhere")))


@case("approvals")
def invented_roster(history):
    history.approve("eve", rosters=(made.roster(1, ["eve"]),))


@case("approvals")
def unapproved_roster(history):
    later = made.approved(made.roster(1, ["eve"], made.ROSTERS[-1]), "ann", "eve")
    history.approve("eve", rosters=(*made.ROSTERS, later))


@case("approvals")
def roster_left_out(history):
    history.approve("bob", "cy")
    history.rosters = ()


@case("signature")
def another_deployment(history):
    return signed(history.proof(), "stranger")


@case("statements")
def unsigned_completion(history):
    return history.proof(completion_signer="stranger")


@case("generations")
def omitted_first_generation(history):
    history.keep_generation(1)
    history.events = [history.schedule]


@case("generations")
def omitted_last_generation(history):
    history.keep_generation(0)
    history.events = [history.order]


@case("generations")
def order_for_an_omitted_generation(history):
    named = (history.manifests[1].digest(), made.hashed("a third manifest"))
    order = signed(history.order.model_copy(update={"reason": "revocation", "manifests": named}))
    history.receipts[1] = [made.receipt(history.manifests[1], store, order) for store in made.ZONES]


@case("generations")
def another_policys_name(history):
    history.completion = {"policy": "globex-billing"}


@case("generations")
def erasure_left_out(history):
    history.stop_after_the_erasure()
    history.events.pop()


@case("stores")
def unknown_signer(_):
    return History({"store-1": "eu", "store-2": "us", "stranger": "ap"}).proof()


@case("stores")
def invented_zone(_):
    return History({**made.ZONES, "store-3": "notary"}).proof()


@case("receipts", "threshold")
def another_keys_receipt(history):
    history.receipts[0][1:] = [history.receipts[1][1]]


@case("receipts", "threshold")
def store_counted_twice(history):
    history.receipts[1] = [history.receipts[1][0]] * 2


@case("receipts")
def receipt_before_the_term(history):
    history.receipts[1][0] = made.receipt(
        history.manifests[1], "store-1", history.schedule, "2026-01-07T23:59:59Z"
    )


@case("generations", "receipts", "threshold", "leases")
def raised_threshold(history):
    history.manifests[1] = signed(history.manifests[1].model_copy(update={"k": 3}))
    del history.receipts[1][1:]


@case("threshold")
def too_few_receipts(history):
    del history.receipts[1][1:]


@case("leases")
def leases_still_running(history):
    del history.leases[1][1:]


@case("log")
def entry_not_in_the_log(history):
    proof = history.proof()
    return reissued(proof, completion=proof.completion.model_copy(update={"position": 0}))


@case("witnesses")
def another_checkpoints_witnesses(history):
    return reissued(history.proof(), cosignatures=history.saved().cosignatures)


@case("witnesses")
def witness_counted_twice(history):
    history.witnesses = ["store-1"] * 3


@case()
def good_in_tokens(history):
    history.use_hsms(*made.ZONES)


@case()
def good_in_mixed_media(history):
    history.use_hsms("store-1", "store-3")


@case("receipts")
def token_that_only_overwrote(history):
    history.use_hsms("store-1", method="overwrite-ones-random-zeros")


@case("limits")
def token_not_admitted(history):
    history.use_hsms("store-1")
    proof = history.proof()
    return reissued(proof, limits=tuple(limit for limit in proof.limits if limit != LIMITS["tokens"][1]))


@case("consistency")
def forked_log(history):
    history.others[1] = b"a rewritten entry"


@case("limits")
def no_limits(history):
    return reissued(history.proof(), limits=())


@case("limits")
def gap_not_admitted(history):
    history.disclose_a_gap()
    proof = history.proof()
    return reissued(proof, limits=tuple(limit for limit in proof.limits if limit != LIMITS["gap"][1]))


def repeatable_files():
    files = {"checkpoint": History().saved(), "answer": History().answer()}
    for name, (change, _) in CASES.items():
        history = History()
        files[name] = change(history) or history.proof()
    return files


def stamped_files():
    proof = History().proof()
    with tempfile.TemporaryDirectory() as folder, Authority(Path(folder)).serving() as authority:
        return {
            "trust": made.trust(authorities=timestamps.certificates_of(authority)),
            "good-timestamp": reissued(
                proof, timestamp=timestamps.request_timestamp(authority, proof.checkpoint)
            ),
            "another-checkpoints-timestamp": reissued(
                proof, timestamp=timestamps.request_timestamp(authority, proof.since.checkpoint)
            ),
        }


def main():
    for stale in VECTORS.glob("*.json"):
        stale.unlink()
    for name, document in (repeatable_files() | stamped_files()).items():
        text = render(document) if name in ("good", "trust") else document.to_json() + "\n"
        (VECTORS / f"{name}.json").write_text(text)
    expected = {name: failures for name, (_, failures) in CASES.items()}
    expected |= {"good-timestamp": [], "another-checkpoints-timestamp": ["timestamp"]}
    (VECTORS / "expected.json").write_text(json.dumps(expected, indent=2) + "\n")


if __name__ == "__main__":
    main()
