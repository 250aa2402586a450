"""Checks a deletion proof against pinned keys. No I/O. docs/proof.md lists the same checks by name.

The outer signature stops anyone else from editing a proof. The other checks hold the deployment, which could
sign an edited proof again, to what the stores signed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from cpod.proof.formats import LIMITS, Logged, Proof, Trust
from cpod_keystore.merkle import is_included
from cpod_keystore.formats import Manifest, Order
from cpod_keystore.statements import Malformed


@dataclass(frozen=True, slots=True)
class Check:
    name: str
    claim: str
    problem: str | None

    @property
    def passed(self) -> bool:
        return self.problem is None


@dataclass(frozen=True, slots=True)
class Verdict:
    checks: tuple[Check, ...]
    proof: Proof | None  # Only if every check passed.

    @property
    def valid(self) -> bool:
        return self.proof is not None


def verify(text: str | bytes, trust: Trust) -> Verdict:
    well_formed = "The file is a version 1 proof, with nothing added, missing or repeated."
    try:
        proof = Proof.from_json(text)
    except Malformed as error:
        return Verdict((Check("format", well_formed, f"It cannot be read: {error}."),), None)
    checks = [Check("format", well_formed, None)]
    for name, claim, find_problems in _CHECKS:
        checks.append(Check(name, claim, next(find_problems(proof, trust), None)))
        if name == "signature" and not checks[-1].passed:
            break  # What a stranger wrote deserves neither the work nor a list of passes.
    return Verdict(tuple(checks), proof if all(check.passed for check in checks) else None)


def _signature(proof: Proof, trust: Trust) -> Iterator[str]:
    if not proof.is_signed_by(trust.deployment_key):
        yield "It was edited, or it comes from another deployment than the trust file."


def _statements(proof: Proof, trust: Trust) -> Iterator[str]:
    for statement in (*_manifests(proof), *_orders(proof), proof.completion.entry, proof.checkpoint):
        if not statement.is_signed_by(trust.deployment_key):
            yield f"One {type(statement).__name__.lower()} is not signed by the pinned deployment key."


def _generations(proof: Proof, _: Trust) -> Iterator[str]:
    completion = proof.completion.entry
    digests: list[str] = []
    for number, manifest in enumerate(_manifests(proof), 1):
        if (manifest.policy_id, manifest.policy) != (completion.policy_id, completion.policy):
            yield f"Generation {manifest.generation} belongs to another policy."
        if (manifest.generation, manifest.previous) != (number, digests[-1] if digests else None):
            yield f"Generation {number} is missing or out of place."
        digests.append(manifest.digest())
    if list(completion.manifests) != digests:
        yield "The completion lists other generations than the proof holds."
    for order in _orders(proof):
        if order.policy_id != completion.policy_id or not set(order.manifests) <= set(digests):
            yield "An order names a key that the proof leaves out."


def _stores(proof: Proof, trust: Trust) -> Iterator[str]:
    pinned = {(store.id, store.public_key) for store in trust.stores}
    for manifest in _manifests(proof):
        for place in manifest.placements:
            if (place.store, place.public_key) not in pinned:
                yield f"The trust file does not pin {place.store} with the key that the manifest gives it."


def _receipts(proof: Proof, trust: Trust) -> Iterator[str]:
    for generation in proof.generations:
        manifest = generation.manifest.entry
        seen = set()
        for receipt in (logged.entry for logged in generation.receipts):
            if not receipt.attests(manifest, trust.deployment_key):
                yield f"The receipt of {receipt.store} is not valid for generation {manifest.generation}."
            if receipt.store in seen:
                yield f"{receipt.store} is counted twice for generation {manifest.generation}."
            seen.add(receipt.store)


def _threshold(proof: Proof, trust: Trust) -> Iterator[str]:
    for generation in proof.generations:
        manifest = generation.manifest.entry
        receipts = (logged.entry for logged in generation.receipts)
        signed = {receipt.store for receipt in receipts if receipt.attests(manifest, trust.deployment_key)}
        if len(signed) < manifest.receipts_needed:
            yield (
                f"Generation {manifest.generation} needs receipts from {manifest.receipts_needed} of its "
                f"{manifest.n} stores and has {len(signed)}."
            )


def _log(proof: Proof, _: Trust) -> Iterator[str]:
    entries: list[Logged[Any]] = [proof.completion, *proof.orders]
    for generation in proof.generations:
        entries += [generation.manifest, *generation.receipts]
    size, root = proof.checkpoint.size, bytes.fromhex(proof.checkpoint.root)
    for logged in entries:
        path = [bytes.fromhex(node) for node in logged.path]
        if not is_included(logged.entry.to_json().encode(), logged.position, path, size, root):
            yield f"Entry {logged.position} is not in the log that the checkpoint describes."


def _limits(proof: Proof, _: Trust) -> Iterator[str]:
    if proof.limits != LIMITS:
        yield "The limits have been reworded or left out."


def _manifests(proof: Proof) -> list[Manifest]:
    return [generation.manifest.entry for generation in proof.generations]


def _orders(proof: Proof) -> list[Order]:
    """Those in the log, and those that the stores say they obeyed."""
    obeyed = [logged.entry.order for generation in proof.generations for logged in generation.receipts]
    return [logged.entry for logged in proof.orders] + obeyed


_CHECKS: tuple[tuple[str, str, Callable[[Proof, Trust], Iterator[str]]], ...] = (
    ("signature", "The pinned deployment key signed the whole proof.", _signature),
    (
        "statements",
        "That key also signed each manifest and order, the completion and the checkpoint.",
        _statements,
    ),
    (
        "generations",
        "The keys belong to this policy, and none that a statement names is left out.",
        _generations,
    ),
    ("stores", "Every store that was given a fragment is pinned in the trust file.", _stores),
    ("receipts", "Each receipt is signed by its store, for the very fragment placed there.", _receipts),
    ("threshold", "So many stores signed that too few fragments remain to rebuild any key.", _threshold),
    ("log", "Every entry is in the audit log under the signed checkpoint.", _log),
    ("limits", "The proof states what it cannot show.", _limits),
)
