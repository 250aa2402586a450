"""`cpod.verify`: checking a proof, with no home and no network."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from cpod.proof import verifier
from cpod.proof.files import read_document, read_limited
from cpod.proof.formats import Proof, Trust
from cpod.proof.verifier import Questions, Verdict


@dataclass(frozen=True, slots=True)
class VerificationResult(Verdict):
    """A verdict that is false unless the proof is valid, so that `if cpod.verify(...)` cannot mislead."""

    def __bool__(self) -> bool:
        return self.valid


def verify(
    proof: PathLike[str] | str | bytes, trust: PathLike[str] | str | Trust, questions: Questions | None = None
) -> VerificationResult:
    """Checks a proof against the keys that were pinned before the destruction.

    `proof` is the path of a proof.json, or its content. `trust` is the path of a trust file.
    A proof that fails gives a result that says why. Only a file that cannot be read raises.
    """
    if isinstance(proof, bytes) or (isinstance(proof, str) and proof.lstrip().startswith("{")):
        content: str | bytes = proof
    else:
        content = read_limited(Path(proof).expanduser(), Proof)
    pinned = trust if isinstance(trust, Trust) else read_document(Path(trust).expanduser(), Trust)
    verdict = verifier.verify(content, pinned, questions)
    return VerificationResult(verdict.checks, verdict.proof, verdict.stamped_at)
