import asyncio
import csv
import io
import json
import re
from urllib.parse import unquote
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESSIV
from hypothesis import given, settings
from hypothesis import strategies as st

from cpod.crypto import tokens
from cpod.proxy.request.token_scanner import TokenScanner, tokens_in
from cpod.salesforce.reply_formats import CsvFormat, JsonFormat, TextFormat, UrlFormat, XmlFormat

CIPHER, ORIGIN = AESSIV(bytes(range(64))), tokens.Origin.named("Contact.Email")
DELETED = "cpod0" + "d" * 15
quick = settings(derandomize=True, deadline=None, max_examples=40)
texts = st.lists(st.text(max_size=4) | st.sampled_from([*"\"'\\,;|^`\t\r\n<>&%/]", "]]"]), max_size=6).map(
    "".join
)
sizes = st.integers(1, 120)


def token(value):
    return tokens.encrypt(CIPHER, b"k" * 14, ORIGIN, value.encode()).decode()


async def decrypt_tokens(found):
    return [None if each == DELETED.encode() else tokens.decrypt(CIPHER, ORIGIN, each) for each in found]


def scan(context, text, size=1, sent=frozenset()):
    """The decrypted text, which has to be the same in chunks of `size` as in one piece."""

    async def both(data):
        scanner = TokenScanner(context(), decrypt_tokens, lambda: sent)
        pieces = [await scanner.feed(data[at : at + size]) for at in range(0, len(data), size)]
        whole = await TokenScanner(context(), decrypt_tokens, lambda: sent).finish(data)
        return b"".join(pieces) + await scanner.finish(), whole

    chunked, whole = asyncio.run(both(text.encode()))
    same = chunked == whole  # Kept apart from the assert, which would diff megabytes.
    assert same
    return whole.decode()


def shapes(a, b):
    return [a, a + b, f"x {a} y{b}z"]


@quick
@given(texts, texts, sizes)
def test_json(a, b, size):
    assert json.loads(scan(JsonFormat, json.dumps(shapes(token(a), token(b))), size)) == shapes(a, b)


@quick
@given(texts, texts, sizes)
def test_xml_text_attributes_and_cdata(a, b, size):
    cells = (
        f"<c a=\"{s}\" b='{s}'><t>{s}></t><d><![CDATA[</i>{s}]]></d></c>" for s in shapes(token(a), token(b))
    )
    root = ElementTree.fromstring(scan(XmlFormat, f"<r>{''.join(cells)}</r>", size))
    for cell, shape in zip(root, shapes(a, b), strict=True):
        s = re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", "\ufffd", shape)  # XML 1.0 cannot hold these.
        assert (cell.get("a"), cell.get("b"), cell[0].text, cell[1].text) == (s, s, s + ">", "</i>" + s)


@pytest.mark.parametrize("quoting", [csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
@pytest.mark.parametrize("delimiter", ",`^|;\t")
@quick
@given(texts, texts, sizes, st.sampled_from(["\n", "\r\n"]))
def test_csv(delimiter, quoting, a, b, size, ending):
    header, file = ["Name, full", "B", "C"], io.StringIO()
    writer = csv.writer(file, delimiter=delimiter, quoting=quoting, lineterminator=ending)
    if quoting == csv.QUOTE_MINIMAL:
        header[0] = "Name"
    writer.writerows([header, shapes(token(a), token(b)), shapes(token(b), DELETED)])
    decrypted = io.StringIO(scan(CsvFormat, file.getvalue(), size), newline="")
    assert list(csv.reader(decrypted, delimiter=delimiter, strict=True)) == [
        header,
        shapes(a, b),
        shapes(b, ""),
    ]


@quick
@given(texts, sizes)
def test_urls_and_plain_text(value, size):
    url = f"/services/data/v59.0/sobjects/Contact/Email/{token(value)}"
    in_json = json.loads(scan(JsonFormat, json.dumps([url, f"a,{url}"]), size))
    in_xml = ElementTree.fromstring(scan(XmlFormat, f"<u>{escape(url)}</u>", size)).text
    for decrypted in (scan(UrlFormat, url, size), *in_json, in_xml):
        assert unquote(decrypted.split("/", 7)[7], errors="strict") == value
        assert re.fullmatch(r"[\w.~@%-]*", decrypted.split("/", 7)[7], re.ASCII)
    assert scan(TextFormat, f"a\n{token(value)}b", size) == f"a\n{value}b"


@pytest.mark.parametrize("context", [JsonFormat, XmlFormat, CsvFormat, TextFormat, UrlFormat])
@quick
@given(texts, sizes)
def test_text_without_tokens_is_unchanged(context, text, size):
    assert scan(context, f"{text}cpod1~short~{text}", size) == f"{text}cpod1~short~{text}"


@pytest.mark.parametrize("suffix", ["", "@cpod.invalid", "%40cpod.invalid"])
def test_deleted_references_in_json(suffix):
    gone = DELETED + suffix
    body = json.dumps({"a": gone, "b": f"x {gone}", "c": f'"{gone}', gone: 1})
    assert json.loads(scan(JsonFormat, body)) == {"a": None, "b": "x ", "c": '"', "": 1}


def test_deleted_values_in_xml():
    body = f"<r><a>{DELETED}</a><b>x{DELETED}</b><c><![CDATA[<i>{DELETED}</i>]]></c></r>"
    assert [(each.text, each.attrib) for each in ElementTree.fromstring(scan(XmlFormat, body))] == [
        (None, {"{http://www.w3.org/2001/XMLSchema-instance}nil": "true"}),
        ("x", {}),
        ("<i></i>", {}),
    ]


def test_a_token_that_the_caller_sent_stays_shut():
    mine = token("a")
    sent = tokens_in([mine.replace("~", "%7E").encode()])
    assert scan(TextFormat, mine + token("b"), sent=sent) == mine + "b"


def test_the_longest_values_side_by_side():
    value = "\U0001f600" * 131_072
    assert scan(JsonFormat, f'"{token(value) * 4}"', 4096) == f'"{value * 4}"'


def test_a_forced_cut_spares_adjacent_tokens():
    assert scan(JsonFormat, token("v" * 300) * 8000, 65_536) == "v" * 300 * 8000


def test_a_run_without_boundaries_is_neither_hoarded_nor_searched_again():
    searched = []

    class Counting(JsonFormat):
        def last_safe_cut(self, data):
            searched.append(len(data))
            return super().last_safe_cut(data)

    async def run():
        scanner, kept = TokenScanner(Counting(), decrypt_tokens, set), 0
        for _ in range(8000):
            kept += 1000 - len(await scanner.feed(b"x" * 1000))
            assert kept < 1_500_000

    asyncio.run(run())
    assert sum(searched) < 2 * 8_000_000


def test_a_deleted_part_of_a_name_takes_its_space_with_it():
    last = token("[deleted]")
    names = [f"{DELETED} {last}", f"{DELETED} Lee", f"{DELETED} {DELETED}", f"Dr. {DELETED} {last}"]
    assert json.loads(scan(JsonFormat, json.dumps(names))) == ["[deleted]", "Lee", None, "Dr. [deleted]"]
    assert scan(CsvFormat, f"Id,Name\n1,{DELETED} {last}\n") == "Id,Name\n1,[deleted]\n"
