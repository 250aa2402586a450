"""The operators' approvals in a proof: whether they are valid, and who gave them.

Each store's receipt names the roster against which that store checked the approvals.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from cpod.proof.formats import Generation, Proof, Trust
from cpod_keystore.protocol.approvals import Roster, approvers, chain_problem, chains_agree


@dataclass(frozen=True, slots=True)
class KeyApproval:
    """The operators who approved the destruction of one generation's key, and their roster."""

    generation: int
    roster: Roster
    names: tuple[str, ...]

    def __str__(self) -> str:
        roster = self.roster
        rule = f"{roster.m} of {len(roster.operators)} needed, roster {roster.sequence}"
        return f"{', '.join(self.names)} ({rule})"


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
