"""The result of verifying a proof."""

from dataclasses import dataclass

from cpod.proof.formats import Proof


@dataclass(frozen=True, slots=True)
class Check:
    """One check of a proof: what it establishes if it passes, and its first problem if it fails."""

    name: str
    claim: str
    problem: str | None

    @property
    def passed(self) -> bool:
        return self.problem is None


@dataclass(frozen=True, slots=True)
class Verdict:
    """The result of verifying a proof: the checks that were made, and the proof if all passed.

    An invalid proof is withheld, so that nobody can show its claims by mistake.
    """

    checks: tuple[Check, ...]  # Only those that apply: a proof without a timestamp has no such check.
    proof: Proof | None  # Only if every check passed.
    stamped_at: str | None = None  # The authority's time, if the proof is valid and has a timestamp.

    @property
    def valid(self) -> bool:
        return self.proof is not None
