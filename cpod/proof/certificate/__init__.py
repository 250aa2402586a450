"""Certificates: proof.html and proof.pdf, which show a proof in words and pictures. They are not signed.

content.py turns a proof into the blocks that layout.py defines, and html.py and pdf.py render those.
"""

from pathlib import Path

from cpod.errors import CpodError
from cpod.proof.certificate.content import build_certificate
from cpod.proof.certificate.html import render_html
from cpod.proof.certificate.layout import GENERATOR
from cpod.proof.certificate.pdf import render_pdf
from cpod.proof.files import render
from cpod.proof.formats import Proof, Trust
from cpod.proof.verifier import Verdict


def write_certificates(proof: Proof, verdict: Verdict, trust: Trust, folder: Path) -> list[Path]:
    """Writes proof.html and proof.pdf into the folder, and returns their paths.

    It replaces only earlier certificates, so that a mistyped path loses nothing.
    """
    proof_json = render(proof).encode()
    certificate = build_certificate(proof, verdict, trust, proof_json)
    contents = {
        folder / "proof.html": render_html(certificate),
        folder / "proof.pdf": render_pdf(certificate, proof_json),
    }
    try:
        for file in contents:
            if file.is_file() and file.stat().st_size and GENERATOR.encode() not in file.read_bytes():
                raise CpodError(f"{file} already holds something else. Move it, or choose another --out.")
        folder.mkdir(parents=True, exist_ok=True)
        for file, content in contents.items():
            file.write_bytes(content)
    except OSError as error:
        raise CpodError(f"{error.filename or folder} cannot be written: {error.strerror}.") from None
    return list(contents)
