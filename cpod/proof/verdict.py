"""What a verification found."""

from dataclasses import dataclass

from cpod.proof.formats import Proof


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
    checks: tuple[Check, ...]  # Only those that apply: a proof without a timestamp has no such check.
    proof: Proof | None  # Only if every check passed.
    stamped_at: str | None = None  # The authority's time, if the proof is valid and has a timestamp.

    @property
    def valid(self) -> bool:
        return self.proof is not None
