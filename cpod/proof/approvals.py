"""Who approved the destruction of each key, going by the roster that its stores say they obeyed."""

from collections.abc import Iterator
from dataclasses import dataclass

from cpod.proof.formats import Generation, Proof, Trust
from cpod_keystore.protocol.approvals import Roster, approvers, chain_problem, chains_agree


@dataclass(frozen=True, slots=True)
class KeyApproval:
    generation: int
    roster: Roster
    names: tuple[str, ...]

    def __str__(self) -> str:
        roster = self.roster
        rule = f"{roster.m} of {len(roster.operators)} needed, roster {roster.sequence}"
        return f"{', '.join(self.names)} ({rule})"


def find_approval_problems(proof: Proof, trust: Trust) -> Iterator[str]:
    key = trust.deployment_key
    if proof.rosters and not trust.rosters:
        yield "The trust file pins no operators. Pin a new one, and confirm their keys with them."
    if not chains_agree(proof.rosters, trust.rosters):
        yield "The proof has other operators than the trust file pins."
    if problem := chain_problem(proof.rosters, key):
        yield f"In the proof, {problem}."
    rosters = {roster.digest(): roster for roster in proof.rosters}
    for generation in proof.generations:
        number = generation.manifest.entry.generation
        for digest, order in {(each.entry.roster, each.entry.order) for each in generation.receipts}:
            if digest is None:
                continue
            if (roster := rosters.get(digest)) is None:
                yield f"A receipt of generation {number} names a roster that the proof leaves out."
            elif (count := len(approvers(roster, order, key))) < roster.m:
                yield f"Generation {number} needs the approval of {roster.m} operators and has {count}."
            elif count != len(order.approvals):
                yield f"An approval for generation {number} is not valid, or is counted twice."


def list_key_approvals(proof: Proof, generation: Generation) -> list[KeyApproval]:
    """For a proof that has been verified. Empty if no store checked approvals for this key."""
    number = generation.manifest.entry.generation
    named = {
        (logged.entry.roster, tuple(sorted(approval.operator for approval in logged.entry.order.approvals)))
        for logged in generation.receipts
        if logged.entry.roster
    }
    rosters = {roster.digest(): roster for roster in proof.rosters} if named else {}
    return [KeyApproval(number, rosters[digest], names) for digest, names in sorted(named)]
