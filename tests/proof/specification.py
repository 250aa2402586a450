"""The tables of docs/spec/proof.md, read from the page."""

import re

from tests.support.paths import ROOT

PAGE = (ROOT / "docs/spec/proof.md").read_text()


def _read_table(heading):
    """The other cells of each row, by its first, in the table whose first line starts so."""
    (table,) = re.findall(rf"^\| {re.escape(heading)} \|.*\n\|[-|]+\n((?:\|.*\n)+)", PAGE, re.MULTILINE)
    rows = ([cell.strip() for cell in line.strip("|").split(" | ")] for line in table.splitlines())
    return {first.strip("`"): others for first, *others in rows}


def words_in_code(text):
    return re.findall("`(.+?)`", text)


DOCUMENTS = {kind: keys for kind, (_, keys) in _read_table("`type` | Signer").items()}
TOPICS = words_in_code(" ".join(f"`{cell}`" for cell in _read_table("Topic | Statements")))
CHECKS = list(_read_table("Name | Passes if"))
SENTENCES = {code: sentence for code, (_, sentence) in _read_table("Code | Applies if").items()}
