"""One pass over a reply that finds tokens and puts their values in. Every other byte stays."""

import html
import re
from collections.abc import Awaitable, Callable, Iterable, Sequence
from urllib.parse import unquote_to_bytes

from cpod.crypto.tokens import MAX_TOKEN_BYTES, PATTERN
from cpod.salesforce.contexts import Context

Open = Callable[[list[bytes]], Awaitable[Sequence[bytes | None]]]

_KEEP_BYTES = MAX_TOKEN_BYTES + 4096
_OVERLAP_BYTES = 256  # A boundary, such as a closing tag, may begin in the chunk before.
_JSON_ESCAPE = re.compile(rb"\\u00([0-7][0-9a-fA-F])")


class Scanner:
    def __init__(self, context: Context, open_tokens: Open, sent: Callable[[], set[bytes]]) -> None:
        self._context = context
        self._open = open_tokens
        self._sent = sent
        self._pending = bytearray()

    async def feed(self, chunk: bytes) -> bytes:
        """What can be sent so far. The rest is kept back, since a token may go on in the next chunk."""
        pending = self._pending
        searched = max(len(pending) - _OVERLAP_BYTES, 0)
        pending += chunk
        boundary = self._context.boundary(bytes(pending[searched:]))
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
        return self._context.fill(pieces[::2], await self._open(found) if found else [])


def tokens_in(request_parts: Iterable[bytes]) -> set[bytes]:
    """The tokens in a request, in any spelling that Salesforce could undo before it echoes them."""
    found: set[bytes] = set()
    for text in request_parts:
        if b"\\u" in text:
            text = _JSON_ESCAPE.sub(lambda escape: bytes([int(escape[1], 16)]), text)
        if b"&#" in text:
            text = html.unescape(text.decode("latin-1")).encode("latin-1", "replace")
        # Lower case, because email fields and some error messages change it.
        for spelling in (text, unquote_to_bytes(text)) if b"%" in text else (text,):
            found.update(map(_identity, PATTERN.findall(spelling.lower())))
    return found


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
