"""docs/spec/proof.md names what the code has. test_vectors.py holds the code to its rules."""

import re
from collections import defaultdict
from typing import get_args

import pytest

from cpod.proof.chains import MIN_SHOWN_BYTES, MIN_SHOWN_ENTRIES
from cpod.proof.formats import Answer, Proof, Trust, Witnessed
from cpod.proof.limit_sentences import SENTENCES, VERSION_1
from cpod.proof.limits import LIMITS
from cpod.proof.topics import Topic
from cpod_keystore.protocol.statements import Document
from tests.proof import specification as spec


def models_in(annotation):
    """The models that a type has, without those inside them."""
    if isinstance(annotation, type) and issubclass(annotation, Document):
        return [annotation]
    return [model for part in get_args(annotation) for model in models_in(part)]


def models_under(model):
    """The model and all that can be inside it."""
    inner = (each for field in model.model_fields.values() for each in models_in(field.annotation))
    return {model}.union(*map(models_under, inner))


def models_by_type():
    found = defaultdict(set)
    for model in set().union(*map(models_under, (Proof, Trust, Witnessed, Answer))):
        if field := model.model_fields.get("type"):
            for kind in get_args(field.annotation):
                found[kind].add(model)
    return found


MODELS = models_by_type()


def keys_of(model, kind=None):
    """The keys of one version of a document, with those of its parts that have no row of their own."""
    others = {key for name, keys in getattr(model, "OWN_KEYS", {}).items() if name != kind for key in keys}
    fields = {key: field for key, field in model.model_fields.items() if key not in others}
    parts = (each for field in fields.values() for each in models_in(field.annotation))
    plain = (each for each in parts if not {"type", "entry"} & each.model_fields.keys())
    return {*fields}.union(*map(keys_of, plain)) - {"type", "signature"}


def row_of(kind):
    """What the page says of a document's keys. A row that starts with "The same" goes on from those above."""
    kinds = list(spec.DOCUMENTS)
    row = spec.DOCUMENTS[kind]
    return f"{row_of(kinds[kinds.index(kind) - 1])} {row}" if row.startswith("The same") else row


def test_each_document_has_a_row_and_each_type_one_shape():
    assert {kind: len(models) for kind, models in MODELS.items()} == dict.fromkeys(spec.DOCUMENTS, 1)


@pytest.mark.parametrize("kind", sorted(MODELS))
def test_a_documents_row_has_its_keys(kind):
    (model,) = MODELS[kind]
    assert keys_of(model, kind) - set(spec.words_in_code(row_of(kind))) == set()


def test_the_page_has_every_topic():
    assert sorted(spec.TOPICS) == sorted(Topic)


def test_the_page_has_every_limit_in_order_and_in_cpods_words():
    assert list(spec.SENTENCES.items()) == [(code, SENTENCES[code]) for code in LIMITS]


def test_the_page_has_the_sentences_that_a_version_1_proof_must_repeat():
    (quoted,) = re.findall("^> (.+)", spec.PAGE, re.MULTILINE)
    assert VERSION_1.items() <= (spec.SENTENCES | {"coverage": quoted}).items()


def test_the_page_has_the_sizes():
    text = " ".join(spec.PAGE.split())
    assert f"at most {Trust.MAX_BYTES >> 20} MiB (a proof, {Proof.MAX_BYTES >> 20} MiB)" in text
    assert (
        f"{MIN_SHOWN_ENTRIES:,} links, or events whose RFC 8785 forms have {MIN_SHOWN_BYTES >> 20} MiB"
        in text
    )
