"""Keeps the demo's proof after its temporary home is gone, replacing only what an earlier demo wrote."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cpod.errors import CpodError

NAMES = ("proof.html", "proof.pdf", "proof.json", "trust.json")
_DIGESTS = ".demo-sha256"  # Lists the digests of the files that a demo wrote.


def prepare_folder(folder: Path) -> None:
    """Creates the folder, and raises if a file would be replaced that no earlier demo wrote."""
    with _explain_os_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
        record = folder / _DIGESTS
        known_digests = record.read_bytes().split() if record.exists() else []
        for file in (folder / name for name in NAMES):
            if file.exists() and _digest(file) not in known_digests:
                raise CpodError(f"{file} is not from an earlier demo. Move it, or choose another --out.")


def save_proof_files(source: Path, folder: Path) -> None:
    """Copies the proof, its certificates and the trust file from `source` to `folder`."""
    prepare_folder(folder)
    with _explain_os_errors(folder):
        # Recorded first, so that a run that is interrupted here does not block the next.
        old_and_new = [place / name for place in (source, folder) for name in NAMES]
        (folder / _DIGESTS).write_bytes(b"\n".join(_digest(file) for file in old_and_new if file.exists()))
        for name in NAMES:
            (folder / name).write_bytes((source / name).read_bytes())


def _digest(file: Path) -> bytes:
    return hashlib.sha256(file.read_bytes()).hexdigest().encode()


@contextmanager
def _explain_os_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise CpodError(f"{folder} cannot be written: {error.strerror}. Choose another --out.") from None
