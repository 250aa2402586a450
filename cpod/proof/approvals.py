"""The operators' approvals in a proof: whether they are valid, and who gave them.

Each store's receipt names the roster against which that store checked the approvals of a key's destruction.
An erasure has approvals of its own, which no store sees.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from cpod.proof.erasure_requests import list_erased
from cpod.proof.erasures import Erasure, ErasureDecision, digest_of_batch
from cpod.proof.formats import Generation, Proof, Trust
from cpod_keystore.protocol.approvals import Roster, approvers, chain_problem, chains_agree


@dataclass(frozen=True, slots=True)
class KeyApproval:
    """The operators who approved the destruction of one generation's key, and their roster."""

    generation: int
    roster: Roster
    names: tuple[str, ...]

    def __str__(self) -> str:
        return _describe(self.names, self.roster)


@dataclass(frozen=True, slots=True)
class ErasureApproval:
    """The operators who approved the erasure of this many records, and their roster."""

    records: int
    roster: Roster
    names: tuple[str, ...]

    def __str__(self) -> str:
        return _describe(self.names, self.roster)


def _describe(names: tuple[str, ...], roster: Roster) -> str:
    return f"{', '.join(names)} ({roster.m} of {len(roster.operators)} needed, roster {roster.sequence})"


def has_approvals(proof: Proof) -> bool:
    """Whether the proof has operators, or any statement that names some."""
    receipts = (logged.entry for generation in proof.generations for logged in generation.receipts)
    decisions = proof.events_of(ErasureDecision)
    return bool(proof.rosters or decisions) or any(receipt.roster for receipt in receipts)


def find_approval_problems(proof: Proof, trust: Trust) -> Iterator[str]:
    """The verifier's `approvals` check: the rosters are the pinned ones, and enough operators signed."""
    if proof.rosters and not trust.rosters:
        yield "The trust file pins no operators. Pin a new one, and confirm their keys with them."
    if not chains_agree(proof.rosters, trust.rosters):
        yield "The proof has other operators than the trust file pins."
    if problem := chain_problem(proof.rosters, trust.deployment_key):
        yield f"In the proof, {problem}."
    rosters = {roster.digest(): roster for roster in proof.rosters}
    for generation in proof.generations:
        yield from _check_generation(generation, rosters, trust.deployment_key)
    for decision in proof.events_of(ErasureDecision):
        yield from _check_decision(decision, rosters, trust.deployment_key)


def _check_decision(
    decision: ErasureDecision, rosters: Mapping[str, Roster], deployment_key: str
) -> Iterator[str]:
    if (consent := decision.consent) is None:
        return
    if (roster := rosters.get(decision.roster or "")) is None:
        yield "An erasure's approval names a roster that the proof leaves out."
    elif (
        consent.policy_id != decision.policy_id
        or digest_of_batch(decision.commitments) not in consent.batches
    ):
        yield "The operators approved the erasure of other records than it is claimed for."
    elif (count := len(approvers(roster, consent, deployment_key))) < roster.m:
        yield f"An erasure needs the approval of {roster.m} operators and has {count}."
    elif count != len(consent.approvals):
        yield "An approval of an erasure is not valid, or is counted twice."


def _check_generation(
    generation: Generation, rosters: Mapping[str, Roster], deployment_key: str
) -> Iterator[str]:
    number = generation.manifest.entry.generation
    for digest, order in {(each.entry.roster, each.entry.order) for each in generation.receipts}:
        if digest is None:  # The store checked no approvals, and its receipt claims none.
            continue
        if (roster := rosters.get(digest)) is None:
            yield f"A receipt of generation {number} names a roster that the proof leaves out."
        elif (count := len(approvers(roster, order, deployment_key))) < roster.m:
            yield f"Generation {number} needs the approval of {roster.m} operators and has {count}."
        elif count != len(order.approvals):
            yield f"An approval for generation {number} is not valid, or is counted twice."


def list_key_approvals(proof: Proof, generation: Generation) -> list[KeyApproval]:
    """Returns who approved this generation's destruction. The proof must have been verified.

    The list is empty if no store checked approvals for this key.
    """
    number = generation.manifest.entry.generation
    named = {
        (logged.entry.roster, tuple(sorted(approval.operator for approval in logged.entry.order.approvals)))
        for logged in generation.receipts
        if logged.entry.roster
    }
    rosters = {roster.digest(): roster for roster in proof.rosters} if named else {}
    return [KeyApproval(number, rosters[digest], names) for digest, names in sorted(named)]


def list_erasure_approvals(proof: Proof) -> list[ErasureApproval]:
    """Returns who approved how many of the erased records. The proof must have been verified.

    A record counts once, under the last decision before its erasure. One that is not counted here was erased
    with no decision, or against one.
    """
    rosters, erased = {roster.digest(): roster for roster in proof.rosters}, list_erased(proof)
    erased_at = {
        each: logged.position for logged in proof.logged_of(Erasure) for each in logged.entry.commitments
    }
    last = {
        commitment: logged.entry
        for logged in proof.logged_of(ErasureDecision)
        for commitment in logged.entry.commitments
        if commitment in erased and logged.position < erased_at[commitment]
    }
    approvals = (
        (decision.roster, tuple(sorted(each.operator for each in decision.consent.approvals)))
        for decision in last.values()
        if decision.consent and decision.roster
    )
    counted = sorted(Counter(approvals).items())
    return [ErasureApproval(count, rosters[digest], names) for (digest, names), count in counted]
