"""No edit of a proof verifies, and one that the deployment signs again still gets a verdict.

Input that starts with "{" is a proof's text. Any other is a list of edits to a frozen proof, since random
bytes seldom get past the format and never past the signature.
"""

import json
from functools import cache

from cpod.proof.formats import Proof, Trust
from cpod.proof.verifier import verify
from cpod_keystore.protocol.statements import MalformedDocument
from tests.proof.history import reissued
from tests.proof.vectors import V1, V2

TRUST = Trust.from_json((V1 / "trust.json").read_bytes())
TEXTS = [file.read_bytes() for folder in (V1, V2) for file in sorted(folder.glob("good*.json"))]
GOOD = [json.loads(text) for text in TEXTS]
_ODD = (
    None,
    [],
    {},
    "",
    0,
    1,
    -1,
    2**53 - 1,
    2**64,
    "9999-12-31T23:59:59Z",
    "0000-00-00T00:00:00Z",
    "\ud800",
)
_EDIT_BYTES, _MAX_EDITS = 5, 6


def seeds():
    edits = [bytes([15 * kind, kind, 1, 40 * kind, 0, 7]) for kind in range(5)]
    forged = json.dumps(GOOD[0] | {"signature": GOOD[1]["signature"]}).encode()
    return [min(TEXTS, key=len), forged, b"{" + b'"a":{' * 2000, b"\x00", *edits]


def check(data):
    if data.startswith(b"{"):
        assert not verify(data, TRUST).valid or json.loads(data) in GOOD
        return
    edited = _edited(data)
    text = json.dumps(edited)
    assert not verify(text, TRUST).valid or edited in GOOD
    try:
        proof = Proof.from_json(text)
    except MalformedDocument:
        return
    if verify(_signed_again(proof), TRUST).valid:
        # The deployment can leave receipts out, but it cannot make or alter one.
        assert _receipts(edited) <= _true_receipts()
        assert all(len(each.receipts) > 0 for each in proof.generations)


def _signed_again(proof):
    return reissued(proof, limits=proof.limits).to_json()


def _receipts(proof):
    logged = (each for generation in proof["generations"] for each in generation["receipts"])
    return {json.dumps(each["entry"], sort_keys=True) for each in logged}


@cache
def _true_receipts():
    return set().union(*map(_receipts, GOOD))


def _edited(data):
    proof = json.loads(TEXTS[data[0] % len(TEXTS) if data else 0])
    for at in range(1, len(data) - _EDIT_BYTES + 1, _EDIT_BYTES)[:_MAX_EDITS]:
        places = list(_places(proof))
        kind, here, there = data[at] % 5, data[at + 1 : at + 3], int.from_bytes(data[at + 3 : at + 5])
        parent, key = places[int.from_bytes(here) % len(places)]
        alike = [node[name] for node, name in places if name == key]
        if kind == 0:
            del parent[key]
        elif kind == 1:
            parent[key] = json.loads(json.dumps(_ODD[there % len(_ODD)]))
        elif kind == 2 and isinstance(parent, list):
            parent.insert(there % len(parent), json.loads(json.dumps(parent[key])))
        elif kind == 3 and isinstance(parent[key], int):
            parent[key] = there % 20
        else:
            parent[key] = json.loads(json.dumps(alike[there % len(alike)]))
    return proof


def _places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from _places(node[key])
