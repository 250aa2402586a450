"""The page that verifies a proof in a browser: this folder's files, joined into one.

Its JavaScript is a second verifier, written from docs/spec/proof.md and verdict.md. It shares only sentences
with the Python one, so the tests that compare the two show whether those pages decide every case.
"""

import base64
import hashlib
import json
from importlib.resources import files
from pathlib import Path

import jinja2

from cpod.errors import CpodError
from cpod.proof import limit_sentences, summary_sentences

# These never touch the document, so that a worker can run them.
_VERIFIER = (
    "lists.js",
    "json.js",
    "formats.js",
    "crypto.js",
    "log.js",
    "proof.js",
    "approvals.js",
    "records.js",
    "limits.js",
    "checks.js",
    "wording.js",
    "summary.js",
    "verify.js",
)
_INTERFACE = ("view.js", "form.js")

# Near the start of every version of the page.
_MARK = b'<meta name="application-name" content="cpod verify">'


def render_page(version: str) -> bytes:
    """The page. One version of cpod always gives the same bytes."""
    verifier = _script(_VERIFIER, _sentences())
    interface = _script(_INTERFACE)
    style = "\n" + _source("page.css")
    policy = (
        "default-src 'none'",
        f"script-src {_hash_source(verifier)} {_hash_source(interface)}",
        f"style-src {_hash_source(style)}",
        "worker-src blob:",
        "base-uri 'none'",
        "form-action 'none'",
    )
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, keep_trailing_newline=True, undefined=jinja2.StrictUndefined
    )
    page = environment.from_string(_source("page.html")).render(
        version=version,
        policy="; ".join(policy),
        style=style,
        verifier=verifier,
        interface=interface,
    )
    return page.encode()


def write_page(file: Path, version: str) -> str:
    """Writes the page, and returns its SHA-256. It replaces only an empty file or another such page."""
    page = render_page(version)
    try:
        if file.is_file() and not _may_replace(file):
            raise CpodError(f"{file} already holds something else. Move it, or choose another name.")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(page)
    except OSError as error:
        raise CpodError(f"{file} cannot be written: {error.strerror}.") from None
    return hashlib.sha256(page).hexdigest()


def _may_replace(file: Path) -> bool:
    with file.open("rb") as existing:
        start = existing.read(1024)
    return not start or _MARK in start


def _source(name: str) -> str:
    return files(__name__).joinpath(name).read_text(encoding="utf-8")


def _script(names: tuple[str, ...], data: str = "") -> str:
    sources = "".join(f"\n// ===== {name} =====\n{_source(name)}" for name in names)
    return f'\n"use strict";\n{sources}{data}'


def _sentences() -> str:
    sentences = {
        "lines": summary_sentences.SENTENCES,
        "limits": limit_sentences.SENTENCES,
        "limitsOfVersion1": limit_sentences.VERSION_1,
    }
    # A "<" could end the script element.
    data = json.dumps(sentences, indent=2).replace("<", "\\u003c")
    return f"\n// ===== cpod's sentences =====\nconst SENTENCES = {data};\n"


def _hash_source(text: str) -> str:
    """What allows this script or style, and no other, in a Content-Security-Policy."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
