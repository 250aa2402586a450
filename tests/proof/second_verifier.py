"""Follows docs/spec/proof.md and imports nothing of cpod. It skips `format` and answers."""

import hashlib
import json
import re
import subprocess
from collections import Counter
from ssl import DER_cert_to_PEM_cert

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from tests.support.paths import DOCS

PAGE = (DOCS / "spec/proof.md").read_text()
SENTENCES = dict(re.findall(r"^\| `(.+?)` \| .+ \| (.+) \|$", PAGE.split("### Limits")[1], re.MULTILINE))


def canonical(value):
    """RFC 8785, for documents whose keys are ASCII and whose numbers are integers."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False).encode()


def body(statement):
    return canonical({key: value for key, value in statement.items() if key != "signature"})


def digest(statement):
    return hashlib.sha256(body(statement)).hexdigest()


def signed(statement, key):
    try:
        public = Ed25519PublicKey.from_public_bytes(bytes.fromhex(key))
        public.verify(bytes.fromhex(statement["signature"]), body(statement))
    except InvalidSignature:
        return False
    return True


def commitment(record_id, salt):
    return hashlib.sha256("\0".join(["cpod/erased-record/v1", salt, record_id[:15]]).encode()).hexdigest()


def node(left, right):
    return hashlib.sha256(bytes.fromhex("01" + left + right)).hexdigest()


def split(size):
    return 1 << (size - 1).bit_length() - 1


def root_from(leaf, position, size, path):
    if size == 1 or not path:
        return leaf if (position, size, path) == (0, 1, []) else ""
    if position < (half := split(size)):
        return node(root_from(leaf, position, half, path[:-1]), path[-1])
    return node(path[-1], root_from(leaf, position - half, size - half, path[:-1]))


def roots_from(earlier, size, path, known):
    """The earlier root and the later one. `known` is the earlier root while it can be a node of this tree."""
    if earlier == size:
        (only,) = path + [known] * bool(known)
        return only, only
    if earlier <= (half := split(size)):
        old, new = roots_from(earlier, half, path[:-1], known)
        return old, node(new, path[-1])
    old, new = roots_from(earlier - half, size - half, path[:-1], None)
    return node(path[-1], old), node(path[-1], new)


def place_of(said, manifest):
    return next((place for place in manifest["placements"] if place["store"] == said["store"]), None)


def is_about(said, manifest):
    place = place_of(said, manifest)
    matches = (said["key_id"], said["manifest"]) == (manifest["key_id"], digest(manifest))
    return bool(place) and matches and signed(said, place["public_key"])


def entries(logged):
    return [each["entry"] for each in logged if each]


def distinct(statements):
    return len({each["store"] for each in statements}) == len(statements)


def enough(statements, manifest):
    return len({each["store"] for each in statements}) > manifest["n"] - manifest["k"]


class Verifier:
    def __init__(self, proof, trust, saved, scratch, records=()):
        self.proof, self.trust, self.saved, self.scratch = proof, trust, saved, scratch
        self.key, self.checkpoint = trust["deployment_key"], proof["checkpoint"]
        self.keys = entries(each["manifest"] for each in proof["generations"])
        self.got = [entries(each["receipts"]) for each in proof["generations"]]
        self.events = entries(proof["events"])
        self.obeyed = [receipt["order"] for got in self.got for receipt in got]
        self.subject = entries([proof["completion"], proof["successor"]])[0]
        self.asked = [commitment(*each) for each in records]
        self.chain = sorted(self.of_type("erasure-request"), key=lambda each: each["sequence"])
        self.last = {each: request for request in self.chain for each in request["commitments"]}
        self.erased = [each for erasure in self.of_type("erasure") for each in erasure["commitments"]]

    def failures(self):
        if not signed(self.proof, self.key):
            return ["signature"]
        names = "statements generations stores receipts threshold leases approvals log requests witnesses"
        names += " consistency records findings timestamp limits"
        return [name for name in names.split() if not getattr(self, name)()]

    def of_type(self, name):
        return [each for each in self.events if each["type"] == f"cpod/{name}/v1"]

    def statements(self):
        every = [self.checkpoint, self.subject, *self.keys, *self.events, *self.obeyed]
        return all(signed(each, self.key) for each in every)

    def generations(self):
        chain = self.keys + entries([self.proof["successor"]])
        digests, first = [digest(each) for each in chain], chain[0]
        rules = [all(each[k] == first[k] for each in (*chain, self.subject) for k in ("policy_id", "policy"))]
        rules += [
            (m["generation"], m["previous"]) == (n + 1, [None, *digests][n]) for n, m in enumerate(chain)
        ]
        rules += [each["policy_id"] in (first["policy_id"], None) for each in self.events + self.obeyed]
        steps = [(digests[:at], digests[at]) for at in range(1, len(digests))]
        rules += [(each["retired"], each["successor"]) in steps for each in self.of_type("erasure")]
        if self.proof["successor"]:
            return all(rules) and any(each["successor"] == digests[-1] for each in self.of_type("erasure"))
        named = [set(each["manifests"]) for each in self.events + self.obeyed if "manifests" in each]
        rules += [each <= set(digests) or each.isdisjoint(digests) for each in named]
        rules += [receipt["order"]["reason"] != "rotation" for receipt in self.got[-1]]
        return all(rules) and self.subject["manifests"] == digests

    def stores(self):
        pinned = [(store["id"], store["public_key"], store["zone"]) for store in self.trust["stores"]]
        return all(
            (p["store"], p["public_key"], p["zone"]) in pinned for m in self.keys for p in m["placements"]
        )

    def counts(self, receipt, manifest):
        order = receipt["order"]
        if order["type"] == "cpod/order/v1":
            applies = digest(manifest) in order["manifests"]
        else:
            applies = order["destroy_at"] is not None and order["destroy_at"] <= receipt["destroyed_at"]
        return (
            applies
            and is_about(receipt, manifest)
            and re.fullmatch("[a-z][a-z0-9-]{0,31}", receipt["medium"])
            and receipt["method"]
            == {"file": "overwrite-ones-random-zeros", "pkcs11": "destroy-key-and-overwrite"}.get(
                receipt["medium"], "delete-service-key"
            )
            and receipt["commitment"] == place_of(receipt, manifest)["commitment"]
            and order["policy_id"] == manifest["policy_id"]
            and signed(order, self.key)
        )

    def receipts(self):
        pairs = zip(self.keys, self.got, strict=True)
        return all(distinct(got) and all(self.counts(each, key) for each in got) for key, got in pairs)

    def threshold(self):
        pairs = zip(self.keys, self.got, strict=True)
        return all(enough([each for each in got if self.counts(each, key)], key) for key, got in pairs)

    def leases(self):
        pairs = [(each["manifest"]["entry"], entries(each["leases"])) for each in self.proof["generations"]]
        return all(distinct(s) and enough(s, key) and all(is_about(e, key) for e in s) for key, s in pairs)

    def approvers(self, statement, roster):
        left_out = ("signature", "approvals", "ordered_at", "issued_at")
        asked = {key: value for key, value in statement.items() if key not in left_out}
        subject = digest({"type": "cpod/subject/v1", "deployment_key": self.key, "statement": asked})
        keys = {operator["name"]: operator["public_key"] for operator in roster["operators"]}
        return {
            each["operator"]
            for each in statement["approvals"]
            if each["subject"] == subject
            and each["operator"] in keys
            and signed(each, keys[each["operator"]])
        }

    def approvals(self):
        chain, pinned = self.proof["rosters"], self.trust["rosters"]
        digests = [digest(each) for each in chain]
        rules = [
            pinned or not chain,
            digests[: len(pinned)] == [digest(each) for each in pinned[: len(chain)]],
        ]
        for at, roster in enumerate(chain):
            rules += [(roster["sequence"], roster["previous"]) == (at + 1, [None, *digests][at])]
            rules += [signed(roster, self.key)]
            rules += [not at or len(self.approvers(roster, chain[at - 1])) >= chain[at - 1]["m"]]
        for receipt in (each for got in self.got for each in got if each["roster"]):
            if receipt["roster"] not in digests:
                return False
            order, roster = receipt["order"], chain[digests.index(receipt["roster"])]
            rules += [roster["m"] <= len(self.approvers(order, roster)) == len(order["approvals"])]
        return all(rules)

    def log(self):
        logged = [self.proof["completion"] or self.proof["successor"], *self.proof["events"]]
        for each in self.proof["generations"]:
            logged += [each["manifest"], *each["receipts"], *each["leases"]]
        leaves = [(hashlib.sha256(b"\0" + canonical(each["entry"])).hexdigest(), each) for each in logged]
        roots = {
            root_from(leaf, each["position"], self.checkpoint["size"], each["path"]) for leaf, each in leaves
        }
        return roots == {self.checkpoint["root"]}

    def requests(self):
        digests = [digest(each) for each in self.chain]
        links = [(each["sequence"], each["previous"]) for each in self.chain]
        named = {each["last_request"] for each in (self.subject, *self.events) if "last_request" in each}
        return links == list(enumerate([None, *digests][:-1], 1)) and named <= set(digests)

    def records(self):
        return set(self.asked) <= set(self.erased)

    def findings(self):
        faults = ["clear_fields", "clear_history"] + ["unsettled"] * (not self.proof["completion"])
        return not any(self.last[each][name] for each in self.asked if each in self.last for name in faults)

    def witnesses(self):
        state = (self.key, self.checkpoint["size"], self.checkpoint["root"])
        return distinct(self.proof["cosignatures"]) and all(
            (said["deployment_key"], said["size"], said["root"]) == state
            and any((place := place_of(said, key)) and signed(said, place["public_key"]) for key in self.keys)
            for said in self.proof["cosignatures"]
        )

    def consistency(self):
        saved, since, latest = self.saved, self.proof["since"], self.checkpoint
        if not signed(saved, self.key):
            return False
        if (saved["size"], saved["root"]) in (
            (latest["size"], latest["root"]),
            (0, hashlib.sha256().hexdigest()),
        ):
            return True
        if not since or not 0 < since["checkpoint"]["size"] == saved["size"] < latest["size"]:
            return False
        roots = roots_from(saved["size"], latest["size"], since["path"], saved["root"])
        return roots == (saved["root"], latest["root"])

    def timestamp(self):
        if self.proof["timestamp"] is None:
            return True
        (self.scratch / "reply").write_bytes(bytes.fromhex(self.proof["timestamp"]))
        (self.scratch / "data").write_bytes(canonical(self.checkpoint))
        pem = "".join(DER_cert_to_PEM_cert(bytes.fromhex(der)) for der in self.trust["authorities"])
        (self.scratch / "ca").write_text(pem)
        # A frozen timestamp outlives its certificate.
        command = "openssl ts -verify -in reply -data data -CAfile ca -no_check_time"
        return subprocess.run(command.split(), cwd=self.scratch, capture_output=True).returncode == 0

    def is_clean(self):
        scans = [each for each in self.proof["events"] if each["entry"]["type"] == "cpod/scan/v1"]
        fields = max(scans, key=lambda each: each["position"])["entry"]["fields"]
        seen = {(each["object"].lower(), each["field"].lower()) for each in fields}
        parts = self.subject.get("coverage", [])
        covered = {(part["object"].lower(), name.lower()) for part in parts for name in part["fields"]}
        faults = [each[kind] for each in fields for kind in ("clear", "damaged", "copied", "forbidden")]
        return fields and covered <= seen and all(each["complete"] for each in fields) and not any(faults)

    def limits(self):
        scanned = [each for scan in self.of_type("scan") for each in scan["fields"]]
        zones = [Counter(place["zone"] for place in key["placements"]) for key in self.keys]
        remote = any(set(each) != {"local"} for each in zones)
        witnesses = {said["store"] for said in self.proof["cosignatures"]}
        witnessed = (
            2 * len(witnesses & {p["store"] for p in self.keys[-1]["placements"]}) > self.keys[-1]["n"]
        )
        hybrid = all(key["algorithm"] == "rsa-3072+ml-kem-768" for key in self.keys)
        digests = {digest(key) for key in self.keys}
        tracked = self.erased and not any(self.last.get(c, {}).get("untracked", True) for c in self.erased)
        applies = dict.fromkeys(["copies", "memory", "plaintext", "coverage"], True) | {
            "erasure": self.proof["successor"] and not tracked,
            "tracked-erasure": self.proof["successor"] and tracked,
            "requests": self.chain,
            "embedded": not remote,
            "partly-embedded": remote and any("local" in each for each in zones),
            "zones": remote,
            "one-zone": remote
            and any(max(z.values()) >= m["k"] for z, m in zip(zones, self.keys, strict=True)),
            "unsigned": any(len(got) < key["n"] for key, got in zip(self.keys, self.got, strict=True)),
            "unapproved": any(all(each["roster"] is None for each in got) for got in self.got),
            "operators": self.proof["rosters"],
            "strays": any(digests.isdisjoint(order["manifests"]) for order in self.of_type("order")),
            "files": any(receipt["medium"] == "file" for got in self.got for receipt in got),
            "tokens": any(receipt["medium"] == "pkcs11" for got in self.got for receipt in got),
            "services": any(each["medium"] not in ("file", "pkcs11") for got in self.got for each in got),
            "unscanned": not self.of_type("scan"),
            "unclean": self.of_type("scan") and not self.is_clean(),
            "scanned": self.of_type("scan"),
            "once-clear": self.of_type("migration") or any(f["clear"] or f["forbidden"] for f in scanned),
            "released": self.of_type("release"),
            "exported": self.of_type("export"),
            "unwitnessed": not witnessed,
            "witnessed": witnessed,
            "gap": self.of_type("gap"),
            "unstamped": not self.proof["timestamp"],
            "stamped": self.proof["timestamp"],
            "rsa": not hybrid,
            "hybrid": hybrid,
        }
        return self.proof["limits"] == [sentence for name, sentence in SENTENCES.items() if applies[name]]
