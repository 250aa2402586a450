"""Reading and writing the files that go to an auditor."""

import json
from pathlib import Path

from cpod.errors import CpodError
from cpod.proof.formats import Proof, Trust
from cpod.proof.verifier import Verdict, verify
from cpod_keystore.statements import MAX_DOCUMENT_BYTES, Malformed


def verify_files(proof_file: Path, trust_file: Path) -> Verdict:
    try:
        trust = Trust.from_json(_read(trust_file))
    except Malformed as error:
        raise CpodError(f"{trust_file} is not a file from `cpod trust`: {error}.") from None
    return verify(_read(proof_file), trust)


def render(document: Proof | Trust) -> str:
    return json.dumps(document.to_dict(), indent=2) + "\n"


def write_document(file: Path, document: Proof | Trust) -> None:
    """Replaces only an earlier edition of the same document, so that a slip of the path loses nothing."""
    try:
        if file.is_file() and file.stat().st_size and not _is_edition_of(document, _read(file)):
            raise CpodError(f"{file} already holds something else. Move it, or choose another --out.")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(render(document), encoding="ascii")
    except OSError as error:
        raise CpodError(f"{file} cannot be written: {error.strerror}.") from None


def _is_edition_of(document: Proof | Trust, text: bytes) -> bool:
    try:
        if isinstance(document, Trust):
            return Trust.from_json(text).deployment_key == document.deployment_key
        return Proof.from_json(text).completion.entry.policy_id == document.completion.entry.policy_id
    except Malformed:
        return False


def _read(file: Path) -> bytes:
    try:
        with file.open("rb") as stream:
            return stream.read(MAX_DOCUMENT_BYTES + 1)
    except OSError as error:
        raise CpodError(f"{file} cannot be read: {error.strerror}.") from None
