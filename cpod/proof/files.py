"""Reads and writes the JSON files that go to an auditor."""

import json
from pathlib import Path
from typing import TypeVar

from cpod.errors import CpodError
from cpod.proof.erasures import ErasureRequest
from cpod.proof.formats import Answer, Proof, Trust, Witnessed
from cpod.proof.verifier import Questions, Verdict, verify
from cpod_keystore.protocol.statements import Document, MalformedDocument

AuditorDocument = TypeVar("AuditorDocument", Trust, Witnessed, Answer)

_COMMANDS: dict[type[Document], str] = {Trust: "trust", Witnessed: "checkpoint", Answer: "challenge"}


def verify_files(proof_file: Path, trust_file: Path, questions: Questions | None = None) -> Verdict:
    """Verifies a proof file against a trust file. A file that is no proof gives an invalid verdict."""
    return verify(read_limited(proof_file, Proof), read_document(trust_file, Trust), questions)


def read_document(file: Path, kind: type[AuditorDocument]) -> AuditorDocument:
    """Reads a trust file, a saved checkpoint or the answer to a challenge."""
    try:
        return kind.from_json(read_limited(file, kind))
    except MalformedDocument as error:
        raise CpodError(f"{file} is not a file from `cpod {_COMMANDS[kind]}`: {error}.") from None


def render(document: Document) -> str:
    """Returns a document as JSON, indented unless that would make it too large to be read back."""
    text = json.dumps(document.to_dict(), indent=2) + "\n"
    return text if len(text) <= document.MAX_BYTES else json.dumps(document.to_dict(), separators=(",", ":"))


def write_document(file: Path, document: Document) -> None:
    """Writes a document to a file.

    An existing file is replaced only if it is empty or an earlier version of the same document, so that a
    mistyped path loses nothing.
    """
    try:
        if (
            file.is_file()
            and file.stat().st_size
            and not _may_replace(document, read_limited(file, type(document)))
        ):
            raise CpodError(f"{file} already holds something else. Move it, or choose another --out.")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(render(document), encoding="ascii")
    except OSError as error:
        raise CpodError(f"{file} cannot be written: {error.strerror}.") from None


def _may_replace(document: Document, text: bytes) -> bool:
    """Whether `text` is the same kind of document, about the same deployment, policy or request."""
    try:
        if isinstance(document, Trust):
            return Trust.from_json(text).deployment_key == document.deployment_key
        if isinstance(document, Answer):
            return Answer.from_json(text).policy_id == document.policy_id
        if isinstance(document, Proof):
            return _subject_of(Proof.from_json(text)) == _subject_of(document)
    except MalformedDocument:
        pass
    return False  # A checkpoint is never replaced: the older it is, the more it is worth.


def _subject_of(proof: Proof) -> tuple[str, set[str | None] | None]:
    references = {request.reference for request in proof.events_of(ErasureRequest)}
    return proof.policy_id, references if proof.about == "request" else None


def read_limited(file: Path, kind: type[Document]) -> bytes:
    """The file's bytes, up to one more than a document of this kind may have."""
    try:
        with file.open("rb") as stream:
            return stream.read(kind.MAX_BYTES + 1)
    except OSError as error:
        raise CpodError(f"{file} cannot be read: {error.strerror}.") from None
