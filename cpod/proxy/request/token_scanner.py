"""One pass over a reply that finds tokens and puts their values in. Every other byte stays."""

import html
import re
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from urllib.parse import unquote_to_bytes

from cpod.crypto.tokens import MAX_TOKEN_BYTES, PATTERN
from cpod.salesforce.reply_formats import ReplyFormat

Open = Callable[[list[bytes]], Awaitable[Sequence[bytes | None]]]
_Layer = tuple[int, Callable[[bytes], bytes]]  # A byte that each escape has, and what undoes them.

_KEEP_BYTES = MAX_TOKEN_BYTES + 4096
_OVERLAP_BYTES = 256  # A boundary, such as a closing tag, may begin in the chunk before.
_ASCII_ESCAPE = re.compile(rb"\\[uU]00([0-7][0-9a-fA-F])")
_ESCAPE_OR_PAIR = re.compile(_ASCII_ESCAPE.pattern + rb"|\\\\")
# Matches may overlap, or a false start would swallow the token behind it.
_LOWER_CASE_START = re.compile(rb"cpod(?=(1~[a-z0-9_-]{18,38}+~?|0[a-z2-7]{15}))")


class TokenScanner:
    def __init__(self, context: ReplyFormat, open_tokens: Open, sent: Callable[[], set[bytes]]) -> None:
        self._context = context
        self._open = open_tokens
        self._sent = sent
        self._pending = bytearray()

    async def feed(self, chunk: bytes) -> bytes:
        """What can be sent so far. The rest is kept back, since a token may go on in the next chunk."""
        pending = self._pending
        searched = max(len(pending) - _OVERLAP_BYTES, 0)
        pending += chunk
        boundary = self._context.last_safe_cut(bytes(pending[searched:]))
        cut = searched + boundary if boundary else 0
        if len(pending) - cut > 2 * _KEEP_BYTES:
            cut = _forced_boundary(bytes(pending))
        ready = bytes(pending[:cut])
        del pending[:cut]
        return await self._fill(ready)

    async def finish(self, chunk: bytes = b"") -> bytes:
        return await self._fill(bytes(self._pending) + chunk if self._pending else chunk)

    async def _fill(self, data: bytes) -> bytes:
        pieces = PATTERN.split(data)
        if len(pieces) > 1 and (sent := self._sent()):
            pieces = _split_except(data, sent)
        found = pieces[1::2]
        return self._context.insert_values(pieces[::2], await self._open(found) if found else [])


def tokens_in(request_parts: Iterable[bytes]) -> set[bytes]:
    """The tokens in a request, in any spelling that Salesforce could undo before it echoes them."""
    found: set[bytes] = set()
    for text in request_parts:
        for spelling in _spellings(text, _LAYERS):
            # Lower case, because email fields and some error messages change it.
            for rest in _LOWER_CASE_START.findall(spelling.lower()):
                found.add(_identity(b"cpod" + rest))
    return found


def _spellings(text: bytes, layers: Sequence[_Layer]) -> Iterator[bytes]:
    """With each layer both undone and left, since undoing one that Salesforce leaves can break a token."""
    yield text
    for place, (mark, undo) in enumerate(layers, 1):
        if mark in text and (undone := undo(text)) != text:
            yield from _spellings(undone, layers[place:])


def _undo_backslashes(text: bytes) -> bytes:
    if not _ASCII_ESCAPE.search(text):
        return text
    return _ESCAPE_OR_PAIR.sub(lambda found: bytes([int(found[1], 16)]) if found[1] else b"\\", text)


def _undo_entities(text: bytes) -> bytes:
    return html.unescape(text.decode("latin-1")).encode("latin-1", "replace") if b"&#" in text else text


_BACKSLASHES = ord("\\"), _undo_backslashes
# Outermost first: JSON or XML may hold a URL, which may hold a query.
_LAYERS = (_BACKSLASHES, (ord("#"), _undo_entities), (ord("%"), unquote_to_bytes), _BACKSLASHES)


def _identity(token: bytes) -> bytes:
    """Key, origin and the start of the SIV: enough to know a token even when it was sent in part."""
    return token[:44].lower()


def _split_except(data: bytes, sent: set[bytes]) -> list[bytes]:
    pieces: list[bytes] = []
    start = 0
    for match in PATTERN.finditer(data):
        if _identity(match[1]) not in sent:
            pieces += (data[start : match.start()], match[1])
            start = match.end()
    return [*pieces, data[start:]]


def _forced_boundary(data: bytes) -> int:
    """A cut outside any token, for text that runs on with no natural break."""
    cut = len(data) - _KEEP_BYTES
    previous_end = 0
    for match in PATTERN.finditer(data):
        if match.start() > cut:
            break
        if match.end() >= cut:
            # The quote before a token stays with it, but the end of an adjacent token does not.
            return max(match.start() - 1, previous_end)
        previous_end = match.end()
    return cut
