"""Writes tests/vectors/proof-v2 from the cases in cases.py. Run `python -m tests.proof.make_vectors`.

Everything but the timestamps and their authority comes out the same each time.
"""

import gzip
import json
import tempfile
from pathlib import Path

from cpod.audit import timestamps
from cpod.proof.files import render
from cpod.proof.limits import LIMITS
from tests.proof import history as made
from tests.proof.authority import Authority
from tests.proof.cases import CASES, INPUTS, USUAL_LIMITS
from tests.proof.history import History, reissued
from tests.proof.vectors import V2

MAX_PLAIN_BYTES = 100_000
STAMPED = ("good-timestamp.json", "another-checkpoints-timestamp.json", "inputs/trust-authority.json")


def repeatable_files():
    """The bytes of each file that has no timestamp, by its path in the folder."""
    files = {f"inputs/{name}.json": _compact(document) for name, document in INPUTS.items()}
    files |= {f"{name}.json": _build(case) for name, case in CASES.items()}
    pinned = {"trust": "inputs/trust-authority.json"}
    expected = {name: case.expected for name, case in CASES.items()} | {
        "good-timestamp": {"fails": [], **pinned},
        "another-checkpoints-timestamp": {"fails": ["timestamp"], **pinned},
    }
    lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(said)}" for name, said in expected.items())
    return files | {"expected.json": f"{{\n{lines}\n}}\n".encode()}


def stamped_files():
    proof = History(keys=1).proof()
    with tempfile.TemporaryDirectory() as folder, Authority(Path(folder)).serving() as authority:
        documents = (
            reissued(proof, timestamp=timestamps.request_timestamp(authority, proof.checkpoint)),
            reissued(proof, timestamp=timestamps.request_timestamp(authority, proof.since.checkpoint)),
            made.trust(authorities=timestamps.certificates_of(authority)),
        )
    return dict(zip(STAMPED, map(_compact, documents), strict=True))


def _build(case):
    history = History(**case.history)
    proof = case.change(history) or history.proof()
    if isinstance(proof, str | bytes):
        return proof.encode() if isinstance(proof, str) else proof
    if case.limits is not None:
        named = f"{USUAL_LIMITS} {case.limits}".split()
        codes = {word for word in named if not word.startswith("-") and f"-{word}" not in named}
        proof = reissued(proof, limits=tuple(sorted(codes, key=list(LIMITS).index)))
    return render(proof).encode() if case is CASES["good"] else _compact(proof)


def _compact(document):
    return f"{document.to_json()}\n".encode()


def main():
    files = repeatable_files() | stamped_files()
    for stale in list(V2.rglob("*.json*")):
        stale.unlink()
    for name, content in files.items():
        if len(content) > MAX_PLAIN_BYTES:
            (V2 / f"{name}.gz").write_bytes(gzip.compress(content, mtime=0))
        else:
            (V2 / name).write_bytes(content)


if __name__ == "__main__":
    main()
