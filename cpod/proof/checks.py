"""The checks of a proof. Each yields its problems as sentences, and nothing if it passes.

The functions have the names that the checks have in a verdict and in docs/spec/proof.md.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from cpod.proof.erasure_requests import last_requests_for, list_named_requests, list_requests
from cpod.proof.erasures import Erasure
from cpod.proof.formats import Answer, Completion, Logged, Proof, Trust
from cpod.proof.limits import limits_of
from cpod_keystore.protocol.formats import Checkpoint, Cosignature, DestructionSchedule, Manifest, Order
from cpod_keystore.protocol.merkle import is_consistent, is_included
from cpod_keystore.protocol.statements import Statement


def statements(proof: Proof, trust: Trust) -> Iterator[str]:
    """The pinned deployment key signed each of the deployment's statements."""
    signed: list[Statement] = [logged.entry for logged in _logged_by_deployment(proof)]
    for statement in dict.fromkeys((*signed, *_obeyed_orders(proof), proof.checkpoint)):
        if not statement.is_signed_by(trust.deployment_key):
            yield f"One {_kind_of(statement)} is not signed by the pinned deployment key."


def generations(proof: Proof) -> Iterator[str]:
    """The manifests are an unbroken chain of this policy's keys, and no key named elsewhere is missing."""
    digests: list[str] = []
    for number, manifest in enumerate(_all_manifests(proof), 1):
        if (manifest.policy_id, manifest.policy) != (proof.policy_id, proof.policy):
            yield f"Generation {manifest.generation} belongs to another policy."
        if (manifest.generation, manifest.previous) != (number, digests[-1] if digests else None):
            yield f"Generation {number} is missing or out of place."
        digests.append(manifest.digest())
    for event in (*(logged.entry for logged in proof.events), *_obeyed_orders(proof)):
        if event.policy_id not in (proof.policy_id, None):
            yield f"One {_kind_of(event)} is about another policy."
    yield from _check_erasures(proof, digests)
    if proof.completion:
        yield from _check_completion(proof, proof.completion.entry, digests)


def _check_erasures(proof: Proof, digests: list[str]) -> Iterator[str]:
    """Each erasure retired every key before its successor, and one of them led to the proof's successor."""
    erasures = proof.events_of(Erasure)
    for erasure in erasures:
        earlier = digests[: digests.index(erasure.successor)] if erasure.successor in digests else []
        if not earlier or list(erasure.retired) != earlier:
            yield "An erasure names a key that the proof leaves out."
    if not proof.completion and all(erasure.successor != digests[-1] for erasure in erasures):
        yield "No erasure led to the successor."


def _check_completion(proof: Proof, completion: Completion, digests: Sequence[str]) -> Iterator[str]:
    """The proof of a whole policy's destruction leaves out no key that could have survived."""
    if (completion.policy_id, completion.policy) != (proof.policy_id, proof.policy):
        yield "The completion is about another policy."
    if list(completion.manifests) != digests:
        yield "The completion lists other generations than the proof holds."
    known = set(digests)
    for order in (*proof.events_of(Order), *_obeyed_orders(proof)):
        # An order must name only known keys, or none. One that names none is about keys that the catalog
        # never recorded, which the proof discloses in the limit `strays`.
        named = set(order.manifests) if isinstance(order, Order) else set()
        if named & known and named - known:
            yield "An order names a key that the proof leaves out."
    if any(logged.entry.order.reason == "rotation" for logged in proof.generations[-1].receipts):
        yield "The last key was retired by a rotation, so the proof leaves out its successor."


def stores(proof: Proof, trust: Trust) -> Iterator[str]:
    """The trust file pins every store that was given a fragment, with the same key and zone."""
    pinned = {(store.id, store.public_key, store.zone) for store in trust.stores}
    for manifest in proof.manifests:
        for placement in manifest.placements:
            if (placement.store, placement.public_key, placement.zone) not in pinned:
                yield f"The trust file does not pin {placement.store} with the manifest's key and zone."


def receipts(proof: Proof, trust: Trust) -> Iterator[str]:
    """Each receipt is valid for its generation, and no store has two."""
    for generation in proof.generations:
        manifest = generation.manifest.entry
        for logged in generation.receipts:
            if not logged.entry.attests(manifest, trust.deployment_key):
                yield f"The receipt of {logged.entry.store} is invalid for generation {manifest.generation}."
        yield from _check_no_repeats(logged.entry.store for logged in generation.receipts)


def threshold(proof: Proof, trust: Trust) -> Iterator[str]:
    """Each generation has so many valid receipts that fewer than k fragments remain."""
    for generation in proof.generations:
        manifest = generation.manifest.entry
        valid = (
            r.entry.store for r in generation.receipts if r.entry.attests(manifest, trust.deployment_key)
        )
        yield from _check_enough_signers(manifest, valid, "receipts")


def leases(proof: Proof) -> Iterator[str]:
    """For each generation, as many stores signed that every lease on its key has ended."""
    for generation in proof.generations:
        manifest = generation.manifest.entry
        ended = [logged.entry for logged in generation.leases]
        for statement in ended:
            if not statement.attests(manifest):
                yield f"The word of {statement.store} on leases is not valid for this key."
        yield from _check_no_repeats(statement.store for statement in ended)
        yield from _check_enough_signers(
            manifest, (statement.store for statement in ended), "the end of leases"
        )


def log(proof: Proof) -> Iterator[str]:
    """Each logged statement has a valid inclusion path to the checkpoint's root."""
    entries = _logged_by_deployment(proof)
    for generation in proof.generations:
        entries += [*generation.receipts, *generation.leases]
    size, root = proof.checkpoint.size, bytes.fromhex(proof.checkpoint.root)
    for logged in entries:
        if not is_included(
            logged.entry.to_json().encode(), logged.position, _hashes(logged.path), size, root
        ):
            yield f"Entry {logged.position} is not in the log that the checkpoint describes."


def requests(proof: Proof) -> Iterator[str]:
    """The erasure requests are an unbroken chain, which has each one that another statement names."""
    digests: list[str] = []
    for number, request in enumerate(list_requests(proof), 1):
        if (request.sequence, request.previous) != (number, digests[-1] if digests else None):
            yield f"Erasure request {number} is missing or out of place."
        digests.append(request.digest())
    if not set(digests).issuperset(list_named_requests(proof)):
        yield "An erasure or the completion names an erasure request that the proof leaves out."


def witnesses(proof: Proof, trust: Trust) -> Iterator[str]:
    """Each countersignature of the checkpoint is valid, and no store has two."""
    for cosignature in proof.cosignatures:
        if not is_witness(cosignature, proof.checkpoint, proof.manifests, trust.deployment_key):
            yield f"The countersignature of {cosignature.store} is not valid for this checkpoint."
    yield from _check_no_repeats(cosignature.store for cosignature in proof.cosignatures)


def is_witness(
    cosignature: Cosignature, checkpoint: Checkpoint, manifests: Iterable[Manifest], deployment_key: str
) -> bool:
    """Whether a store of one of these keys countersigned this checkpoint."""
    placements = (manifest.placement_at(cosignature.store) for manifest in manifests)
    return (
        cosignature.deployment_key == deployment_key
        and (cosignature.size, cosignature.root) == (checkpoint.size, checkpoint.root)
        and any(
            map(cosignature.is_signed_by, {placement.public_key for placement in placements if placement})
        )
    )


def consistency(proof: Proof, trust: Trust, earlier: Checkpoint) -> Iterator[str]:
    """The proof's log extends an earlier checkpoint, so nothing logged by then has been rewritten."""
    latest = proof.checkpoint
    path = _hashes(proof.since.path) if proof.since and earlier.size < latest.size else []
    if not earlier.is_signed_by(trust.deployment_key):
        yield "That checkpoint is not signed by the pinned deployment key."
    elif earlier.size > latest.size:
        yield "The proof's log is shorter: it is older than the checkpoint, or was cut. Ask for a new proof."
    elif 0 < earlier.size < latest.size and (not proof.since or proof.since.checkpoint.size != earlier.size):
        yield "The proof was not made for that checkpoint. Ask for one made with `cpod proof --since`."
    elif not is_consistent(
        earlier.size, bytes.fromhex(earlier.root), path, latest.size, bytes.fromhex(latest.root)
    ):
        yield "The log was rewritten: the proof does not show it to extend that checkpoint."


def challenge(proof: Proof, answer: Answer, nonce: str) -> Iterator[str]:
    """Enough stores signed, over the auditor's nonce, that their fragments are still destroyed."""
    for generation in proof.generations:
        manifest = generation.manifest.entry
        answers = [each for each in answer.attestations if each.manifest == manifest.digest()]
        receipted = {logged.entry.store for logged in generation.receipts}
        for attestation in answers:
            if not attestation.attests(manifest, nonce):
                yield f"The answer of {attestation.store} is not signed by it over your nonce."
            elif attestation.store in receipted and attestation.holding not in ("destroyed", "missing"):
                yield f"{attestation.store} signed a receipt, but now answers `{attestation.holding}`."
        gone = (each.store for each in answers if each.holding == "destroyed")
        yield from _check_enough_signers(manifest, gone, "the answer `destroyed`")


def records(proof: Proof, salted_ids: Iterable[tuple[str, str]]) -> Iterator[str]:
    """An erasure lists each of these records, given as its id and its salt."""
    erasures = proof.events_of(Erasure)
    for record_id, salt in salted_ids:
        if not any(erasure.covers(record_id, salt) for erasure in erasures):
            yield f"No erasure lists {record_id} with that salt."


def findings(proof: Proof, salted_ids: Iterable[tuple[str, str]]) -> Iterator[str]:
    """The last erasure request for each of these records names nothing that keeps its values readable."""
    for record_id, request in last_requests_for(proof, salted_ids):
        reasons = []
        if request.unsettled and not proof.completion:
            reasons.append("writes that may be its own are under keys that were not destroyed")
        if request.clear_fields:
            reasons.append(f"the org had its {', '.join(request.clear_fields)} in the clear")
        if request.clear_history:
            reasons.append(f"field history had its {', '.join(request.clear_history)} in the clear")
        if reasons:
            yield f"The erasure of {record_id} is not complete: {'; '.join(reasons)}."


def limits(proof: Proof) -> Iterator[str]:
    """The proof states exactly the limits that apply to it."""
    if proof.limits != limits_of(proof):
        yield "The limits are not those that apply to this proof."


def _check_enough_signers(manifest: Manifest, signers: Iterable[str], what: str) -> Iterator[str]:
    if (count := len(set(signers))) < manifest.receipts_needed:
        yield (
            f"Generation {manifest.generation} needs {what} from {manifest.receipts_needed} of its "
            f"{manifest.n} stores and has {count}."
        )


def _check_no_repeats(signers: Iterable[str]) -> Iterator[str]:
    return (f"{store} is counted twice." for store, times in Counter(signers).items() if times > 1)


def _all_manifests(proof: Proof) -> list[Manifest]:
    """Returns the manifests of the destroyed generations, and then the successor's if there is one."""
    return [*proof.manifests, *([proof.successor.entry] if proof.successor else [])]


def _logged_by_deployment(proof: Proof) -> list[Logged[Any]]:
    manifests = (generation.manifest for generation in proof.generations)
    every: list[Logged[Any] | None] = [*manifests, proof.successor, proof.completion, *proof.events]
    return [logged for logged in every if logged]


def _obeyed_orders(proof: Proof) -> list[Order | DestructionSchedule]:
    """Returns the order or destruction schedule that each receipt says its store acted on."""
    return [logged.entry.order for generation in proof.generations for logged in generation.receipts]


def _kind_of(statement: Statement) -> str:
    """Returns the name that the specification gives a statement: "term" for the type "cpod/term/v1"."""
    return str(statement.to_dict()["type"]).split("/")[1]


def _hashes(path: Sequence[str]) -> list[bytes]:
    return [bytes.fromhex(node) for node in path]
