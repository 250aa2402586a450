"""Finds the tokens in a reply and puts their values in, in one pass. Every other byte stays as it is.

It uses no schema, since Salesforce repeats values in compound fields, history and error messages.
"""

import html
import re
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from urllib.parse import unquote_to_bytes

from cpod.crypto.tokens import MAX_TOKEN_BYTES, PATTERN
from cpod.salesforce.reply_formats import ReplyFormat, without_deleted_words

Decrypt = Callable[[list[bytes]], Awaitable[Sequence[bytes | None]]]
# One kind of escaping: a byte that all its escapes contain, and the function that undoes them.
_Layer = tuple[int, Callable[[bytes], bytes]]

_KEEP_BYTES = MAX_TOKEN_BYTES + 4096
_OVERLAP_BYTES = 256  # A safe place to cut, such as a closing tag, may begin in the chunk before.
_ASCII_ESCAPE = re.compile(rb"\\[uU]00([0-7][0-9a-fA-F])")
_ESCAPE_OR_PAIR = re.compile(_ASCII_ESCAPE.pattern + rb"|\\\\")
# Matches may overlap, or a false start would swallow the token behind it.
_LOWER_CASE_START = re.compile(rb"cpod(?=(1~[a-z0-9_-]{18,38}+~?|0[a-z2-7]{15}))")


class TokenScanner:
    """Replaces the tokens in one reply, which may arrive in chunks.

    `reply_format` knows how to escape a value, and `decrypt` turns tokens into values. The tokens that
    `sent_tokens` returns are left as they are.
    """

    def __init__(
        self, reply_format: ReplyFormat, decrypt: Decrypt, sent_tokens: Callable[[], set[bytes]]
    ) -> None:
        self._format = reply_format
        self._decrypt = decrypt
        self._sent_tokens = sent_tokens
        self._pending = bytearray()

    async def feed(self, chunk: bytes) -> bytes:
        """Returns what can be sent so far. The rest is kept, since a token may go on in the next chunk."""
        pending = self._pending
        searched = max(len(pending) - _OVERLAP_BYTES, 0)
        pending += chunk
        safe_cut = self._format.last_safe_cut(bytes(pending[searched:]))
        cut = searched + safe_cut if safe_cut else 0
        if len(pending) - cut > 2 * _KEEP_BYTES:
            cut = _forced_cut(bytes(pending))
        ready = bytes(pending[:cut])
        del pending[:cut]
        return await self._replace_tokens(ready)

    async def finish(self, chunk: bytes = b"") -> bytes:
        """Returns all that is left, given the last chunk. For a reply that is whole, call only this."""
        return await self._replace_tokens(bytes(self._pending) + chunk if self._pending else chunk)

    async def _replace_tokens(self, data: bytes) -> bytes:
        pieces = PATTERN.split(data)
        if len(pieces) > 1 and (sent_tokens := self._sent_tokens()):
            pieces = _split_except(data, sent_tokens)
        found = pieces[1::2]
        values = await self._decrypt(found) if found else []
        return self._format.insert_values(*without_deleted_words(pieces[::2], values))


def tokens_in(request_parts: Iterable[bytes]) -> set[bytes]:
    """Returns the prefixes of the tokens in a request, in any spelling that Salesforce could undo."""
    found: set[bytes] = set()
    for text in request_parts:
        for spelling in _spellings(text, _LAYERS):
            # Lower case, because email fields and some error messages change it.
            for rest in _LOWER_CASE_START.findall(spelling.lower()):
                found.add(_token_prefix(b"cpod" + rest))
    return found


def _spellings(text: bytes, layers: Sequence[_Layer]) -> Iterator[bytes]:
    """Yields the text with every combination of the layers of escaping undone.

    Each is needed, since undoing a layer that Salesforce leaves alone can break a token.
    """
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


def _token_prefix(token: bytes) -> bytes:
    """Returns a token's key, origin and the start of its SIV: enough to know one that was sent in part."""
    return token[:44].lower()


def _split_except(data: bytes, sent_tokens: set[bytes]) -> list[bytes]:
    """Splits like `PATTERN.split`, but takes the sent tokens for ordinary text."""
    pieces: list[bytes] = []
    start = 0
    for match in PATTERN.finditer(data):
        if _token_prefix(match[1]) not in sent_tokens:
            pieces += (data[start : match.start()], match[1])
            start = match.end()
    return [*pieces, data[start:]]


def _forced_cut(data: bytes) -> int:
    """Returns a place to cut that is outside any token, for text that runs on with no natural break."""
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
