"""The proofs in tests/vectors, each with what an auditor gives besides and the checks that must fail."""

import gzip
import json
from dataclasses import dataclass
from pathlib import Path

from cpod.proof.formats import Answer, Trust, Witnessed
from cpod.proof.verifier import Questions, verify
from tests.support.paths import ROOT

V1 = ROOT / "tests/vectors/proof-v1"  # Written by the first release, and frozen.
V2 = ROOT / "tests/vectors/proof-v2"
USUAL_TRUST = "inputs/trust.json"


@dataclass(frozen=True)
class Vector:
    name: str  # With its folder, as `proof-v2/good`.
    proof: Path  # Use `read`, since a long one has `.gz` after this name.
    fails: list[str]
    trust: Path
    checkpoint: Path | None = None
    answer: Path | None = None
    nonce: str | None = None
    records: tuple[str, ...] = ()  # Each `ID:SALT`.
    counts: dict[str, int] | None = None  # Of records: `erased`, `approved`, `pending` and `rejected`.

    def read(self):
        return read_file(self.proof)

    def verdict(self):
        questions = Questions(
            saved=self.checkpoint and Witnessed.from_json(self.checkpoint.read_bytes()).checkpoint,
            challenge=self.answer and (Answer.from_json(self.answer.read_bytes()), self.nonce),
            records=[tuple(record.split(":")) for record in self.records],
        )
        return verify(self.read(), Trust.from_json(self.trust.read_bytes()), questions)


def read_file(path):
    """The bytes of a file of the vectors, which may be kept with `.gz` after its name."""
    return path.read_bytes() if path.exists() else gzip.decompress(Path(f"{path}.gz").read_bytes())


def _read_folder(folder):
    for name, said in json.loads((folder / "expected.json").read_text()).items():
        if folder == V1:
            said = {"fails": said, "trust": "trust.json", "checkpoint": "checkpoint.json"}
        given = {"trust": USUAL_TRUST, **said, "records": tuple(said.get("records", ()))}
        given |= {key: folder / given[key] for key in ("trust", "checkpoint", "answer") if key in given}
        yield Vector(f"{folder.name}/{name}", folder / f"{name}.json", **given)


VECTORS = [*_read_folder(V1), *_read_folder(V2)]
BY_NAME = {vector.name: vector for vector in VECTORS}
