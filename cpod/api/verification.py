"""`cpod.verify`: checking a proof, with no home and no network."""

import json
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from cpod.arguments import check_arguments
from cpod.errors import InvalidArgument
from cpod.proof import verifier
from cpod.proof.files import read_document, read_limited
from cpod.proof.formats import Proof, Trust
from cpod.proof.verifier import Questions, Verdict
from cpod_keystore.protocol.statements import MalformedDocument


@dataclass(frozen=True, slots=True)
class VerificationResult(Verdict):
    """A verdict that is false unless the proof is valid, so that `if cpod.verify(...)` cannot mislead."""

    def __bool__(self) -> bool:
        return self.valid


@check_arguments
def verify(
    proof: PathLike[str] | str | bytes | dict[str, Any],
    trust: PathLike[str] | str | bytes | dict[str, Any] | Trust,
    questions: Questions | None = None,
) -> VerificationResult:
    """Checks a proof against the keys that were pinned before the destruction.

    `proof` is a proof.json and `trust` a trust file, each as its path, its content or its parsed JSON.
    A proof that fails gives a result that says why, and raises nothing.
    """
    given = _path_or_content("proof", proof)
    content = read_limited(given, Proof) if isinstance(given, Path) else given
    pinned = trust if isinstance(trust, Trust) else _read_trust(_path_or_content("trust", trust))
    verdict = verifier.verify(content, pinned, questions)
    return VerificationResult(verdict.checks, verdict.proof, verdict.stamped_at)


def _path_or_content(
    argument: str, given: PathLike[str] | str | bytes | dict[str, Any]
) -> Path | str | bytes:
    if isinstance(given, dict):
        try:
            return json.dumps(given, separators=(",", ":"))
        except (TypeError, ValueError, RecursionError):
            raise InvalidArgument(argument, "is not parsed JSON.") from None
    if isinstance(given, bytes) or (isinstance(given, str) and given.lstrip().startswith("{")):
        return given
    return Path(given).expanduser()


def _read_trust(given: Path | str | bytes) -> Trust:
    if isinstance(given, Path):
        return read_document(given, Trust)
    try:
        return Trust.from_json(given)
    except MalformedDocument:
        raise InvalidArgument("trust", "is not the content of a file from `cpod trust`.") from None
