"""Runs the commands of docs/guides/operators.md in order."""

import base64
import json
import re
import shlex
import time

from cpod.auth.operators.attempts import code_at
from tests.support.operators import PASSPHRASE
from tests.support.paths import DOCS

PAGE = (DOCS / "guides/operators.md").read_text()
BLOCKS = re.findall(r"^```(\w*)\n(.*?)^```$", PAGE, re.M | re.S)
UNSEALED = "policy: billing\nobjects: {Billing__c: {fields: [CardNumber__c, SSN__c]}}\n"
TYPED = {"approve": "approve\n", "revoke": "billing\n", "policy": "y\n" * 4}
PRINTED = {
    "ID": r"cpod approve ([0-9a-f]{12})",
    "totp": r"secret=(\w+)",
}


def test_the_guide_leads_to_a_destruction_by_two(cpod, tmp_path):
    (tmp_path / "before.yaml").write_text(UNSEALED)
    (tmp_path / "billing.yaml").write_text(next(text for kind, text in BLOCKS if kind == "yaml"))
    assert cpod("init", "--upstream", "https://127.0.0.1:1")[0] == 0
    assert cpod("policy", "apply", "before.yaml")[0] == 0
    new = {"CPOD_NEW_PASSPHRASE": PASSPHRASE}
    assert cpod("operator", "add", "ann", **new)[0] == 0
    told = json.loads(cpod("operator", "keygen", "bob", "--json", **new)[1])["fingerprint"]
    asked = cpod("operator", "add", "bob", "--card", "bob.card", "--fingerprint", told, "--json")[1]
    assert cpod("approve", json.loads(asked)["request"], "--yes", CPOD_PASSPHRASE=PASSPHRASE)[0] == 0

    known = {}
    for line in (line for kind, text in BLOCKS if not kind for line in text.splitlines()):
        _, *words = (known.get(word, word) for word in shlex.split(line, comments=True))
        env = {"CPOD_PASSPHRASE": PASSPHRASE, "CPOD_NEW_PASSPHRASE": PASSPHRASE, "CPOD_OPERATOR": "ann"}
        if "totp" in known:
            env["CPOD_TOTP"] = code_at(base64.b32decode(known["totp"]), time.time())
        if line.endswith("# elsewhere"):
            env["CPOD_HOME"] = str(tmp_path / "no-home")
        if "--import" in words:
            assert state(cpod) == "suspended"
        code, _, said = cpod(*words, typed=TYPED.get(words[0]), **env)
        assert re.search(PRINTED["ID"], said) if line.endswith("# waits") else code == 0, f"{line}\n{said}"
        known |= {name: found[1] for name, pattern in PRINTED.items() if (found := re.search(pattern, said))}
        if words[-1] == "cy" and words[0] == "approve":
            assert "rotated" in said

    assert words[0] == "verify" and re.search(r"\bann\b.*\bbob\b", said), said
    assert state(cpod) == "destroyed"


def state(cpod):
    return json.loads(cpod("status", "--json")[1])["policies"][0]["state"]
