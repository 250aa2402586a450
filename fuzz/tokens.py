"""Only an unaltered token opens, and a reply comes out the same however the network cuts it up."""

import csv
import io
import json
import re
from contextlib import suppress
from xml.etree import ElementTree

from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from cpod.crypto import tokens
from cpod.proxy.request.token_scanner import TokenScanner, tokens_in
from cpod.salesforce.reply_formats import CsvFormat, JsonFormat, TextFormat, XmlFormat

CIPHER, KEY, ORIGIN = AESSIV(bytes(range(64))), b"k" * 14, tokens.Origin.named("Contact.Email")
VALUE = b'a,"b"\n<c>]]>'
TOKEN = tokens.encrypt(CIPHER, KEY, ORIGIN, VALUE)
DELETED = b"cpod0aaaaaaaaaaaaaaa"
_CSV = re.compile(rb'\w+(,\w+)*\r?\n(("([^"]|"")*+"|[^",\r\n]*+)(,|\r?\n))*+')
_MAX_PIECES = 16


def seeds():
    """The first two bytes choose the format and the size of a piece. Then 1 and 2 stand for tokens."""
    return [
        b'\x00\x03{"a":"\x01","b":"\x02","url":"/services/data/v59.0/x/\x01"}',
        b"\x01\x05<r><a>\x01</a><b>\x02</b><c><![CDATA[\x01]]></c></r>",
        b'\x02\x02a,b\r\n\x01,"x \x01"\r\n\x02,y\x01z\n',
        b"\x03\x07" + TOKEN + b"@cpod.invalid " + TOKEN[:-9],
        b"\x04\x09" + VALUE,
    ]


def check(data):
    if len(data) < 2:
        return
    context, size, text = (
        (JsonFormat, XmlFormat, CsvFormat, TextFormat, None)[data[0] % 5],
        data[1] + 1,
        data[2:],
    )
    if context is None:
        _check_value_stays_text(text.decode(errors="ignore"), size)
        return
    reply = text.replace(b"\x01", TOKEN).replace(b"\x02", DELETED)
    found = set(tokens.PATTERN.findall(reply))
    for token in found:
        _check_opening(token)
    scanned = _scan(context, reply, size)
    assert found or scanned == reply
    # Where a field ends is defined only for well-formed XML and CSV.
    if {XmlFormat: _is_xml, CsvFormat: _is_csv}.get(context, bool)(reply):
        assert scanned == _scan(context, reply, len(reply))
    if TOKEN in found:
        _scan(context, reply, len(reply), sent=tokens_in([reply]))


def _check_opening(token):
    one = many = None
    with suppress(tokens.InvalidToken):
        many = tokens.decrypt_all([token], {KEY: CIPHER}, {ORIGIN.tag: ORIGIN.associated})[0]
    if token[:24] == TOKEN[:24]:
        with suppress(tokens.InvalidToken):
            one = tokens.decrypt(CIPHER, ORIGIN, token)
    assert one == many == (VALUE if token == TOKEN else None)


def _check_value_stays_text(text, size):
    """Whatever a value holds, the standard library reads it back from its own field."""
    value = text.encode()
    token = tokens.encrypt(CIPHER, KEY, ORIGIN, value)
    assert tokens.decrypt(CIPHER, ORIGIN, token) == value
    assert json.loads(_scan(JsonFormat, b'["%b",1]' % token, size)) == [text, 1]
    rows = csv.reader(
        io.StringIO(_scan(CsvFormat, b'a,b\n%b,"%b"\n' % (token, token), size).decode(), newline="")
    )
    assert list(rows) == [["a", "b"], [text, text]]
    root = ElementTree.fromstring(_scan(XmlFormat, b"<r><a>%b</a></r>" % token, size))
    assert [each.tag for each in root.iter()] == ["r", "a"]
    assert (root[0].text or "") == text or not text.isprintable()


def _is_xml(reply):
    try:
        ElementTree.fromstring(reply)
    except (ElementTree.ParseError, LookupError, ValueError):
        return False
    return True


def _is_csv(reply):
    return _CSV.fullmatch(reply) is not None


def _scan(context, reply, size, sent=frozenset()):
    size = max(size, len(reply) // _MAX_PIECES)

    async def open_tokens(found):
        assert not sent or TOKEN not in found, "An echo of the request was opened."
        return [_opened(token) for token in found]

    async def scan():
        scanner = TokenScanner(context(), open_tokens, lambda: sent)
        pieces = [await scanner.feed(reply[at : at + size]) for at in range(0, len(reply), size)]
        return b"".join([*pieces, await scanner.finish()])

    try:
        scan().send(None)  # Nothing here waits, so no event loop is needed.
    except StopIteration as done:
        return done.value
    raise AssertionError("The scanner waited.")


def _opened(token):
    try:
        return tokens.decrypt(CIPHER, ORIGIN, token)
    except tokens.InvalidToken:
        return None
