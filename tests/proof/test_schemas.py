"""The JSON Schemas of an auditor's documents, as a validator that knows nothing of cpod reads them."""

import json
from functools import cache
from importlib.resources import files

import pytest
from typer.testing import CliRunner

from cpod.cli.main import app
from cpod.schemas.documents import DOCUMENTS
from tests.proof.vectors import V2, VECTORS

jsonschema = pytest.importorskip("jsonschema")

# Malformed vectors that a schema lets through, so that a verifier must refuse them itself.
BEYOND_A_SCHEMA = {
    # The fault is gone once the JSON is parsed.
    *("repeated-key", "repeated-key-escaped", "fraction", "exponent", "minus-zero"),
    # It takes a calendar, or a comparison of two values.
    *("impossible-date", "year-zero", "k-above-n", "file-deleted-at-a-service"),
    # Validators differ on these.
    *("lone-surrogate", "hash-with-a-newline"),
}


def read_shipped(kind):
    return (files("cpod.schemas") / f"{kind}.schema.json").read_text()


@cache
def validator_of(kind):
    schema = json.loads(read_shipped(kind))
    jsonschema.Draft202012Validator.check_schema(schema)
    return jsonschema.Draft202012Validator(schema)


def fits(kind, content):
    try:
        document = json.loads(content.decode())
    except ValueError:
        return False
    return validator_of(kind).is_valid(document)


@pytest.mark.parametrize("kind", DOCUMENTS)
def test_the_shipped_schema_is_what_the_command_prints(kind):
    printed = CliRunner().invoke(app, ["schema", kind]).stdout
    assert read_shipped(kind) == printed, f"Run: cpod schema {kind} > cpod/schemas/{kind}.schema.json"


@pytest.mark.parametrize("vector", VECTORS, ids=lambda vector: vector.name)
def test_the_schema_takes_the_proofs_that_pass_format(vector):
    is_let_through = vector.proof.parent == V2 and vector.proof.stem in BEYOND_A_SCHEMA
    assert fits("proof", vector.read()) == (vector.fails != ["format"] or is_let_through)


@pytest.mark.parametrize("kind", ["trust", "checkpoint", "answer"])
def test_each_other_schema_takes_its_own_documents_whole_and_no_others(kind):
    own = {getattr(vector, kind) for vector in VECTORS} - {None}
    assert own
    for file in own:
        assert [other for other in DOCUMENTS if fits(other, file.read_bytes())] == [kind]
        document = json.loads(file.read_bytes())
        short = ({name: value for name, value in document.items() if name != key} for key in document)
        assert not any(map(validator_of(kind).is_valid, (*short, document | {"note": "none"})))
