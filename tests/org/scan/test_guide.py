"""Runs the commands of docs/guides/adopting.md in order."""

import csv
import re
import shlex
from contextlib import ExitStack

from cpod.sandbox import Sandbox
from tests.support.paths import DOCS
from tests.support.stack import Stack

PAGE = (DOCS / "guides/adopting.md").read_text()
LINES = "".join(re.findall(r"^```sh\n(.*?)^```$", PAGE, re.M | re.S)).splitlines()
CARDS = ["4111111111111111", "5500005555555559"]


def test_the_guide_leads_from_an_org_with_data_to_a_certificate(cpod, tmp_path):
    sandbox = Sandbox()
    with ExitStack() as cleanup:
        stack = Stack(tmp_path, sandbox, cleanup.enter_context(sandbox.running()))
        cleanup.callback(stack.stop)
        ids = [stack.create("Billing__c", direct=True, CardNumber__c=card) for card in CARDS]

        def read():
            return [stack.read("Billing__c", record_id)["CardNumber__c"] for record_id in ids]

        for line in LINES:
            _, *words = shlex.split(line.replace("$ORG_URL", stack.upstream_url), comments=True)
            if words[0] == "serve":
                stack.start(*words[1:], "--port", "0")  # The last one counts, and 8443 may be taken.
                continue
            if words[0] == "decrypt":
                assert read() == CARDS
                export(sandbox.rows("Billing__c"), tmp_path / "export.csv")
            code, _, said = cpod(*words, typed="billing\n")
            assert code == int("Exits with 1" in line), f"{line}\n{said}"
        assert read() == [None, None]

    assert not any(card in (tmp_path / "export.csv").read_text() for card in CARDS)
    assert all(card in (tmp_path / "customer.csv").read_text() for card in CARDS)
    for text in (said, (tmp_path / "report" / "proof.html").read_text()):
        words = " ".join(text.split())
        assert "VALID, WITH CONCERNS" in words and "found no unencrypted value" in words
        assert "unencrypted at an earlier time" in words and "decrypted up to 2 values into files" in words
    assert "before being encrypted 2 values:" in " ".join(said.split())


def export(rows, file):
    with file.open("w", newline="") as output:
        writer = csv.DictWriter(output, ["Id", "CardNumber__c"], extrasaction="ignore")
        writer.writeheader()
        writer.writerows(rows)
