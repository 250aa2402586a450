"""Sends Salesforce's reply to the client, with tokens opened."""

import re
from collections.abc import AsyncIterator, Sequence

import structlog
from aiohttp import web
from multidict import CIMultiDict

from cpod.proxy.counts import VALUES
from cpod.proxy.request.exchange import Exchange
from cpod.proxy.request.token_scanner import TokenScanner
from cpod.proxy.upstream.client import UpstreamFailure, UpstreamReply
from cpod.runtime.decrypt import DecryptCounts
from cpod.salesforce.headers import HOP_BY_HOP
from cpod.salesforce.reply_formats import JsonFormat, ReplyFormat, ReplyValues, UrlFormat, reply_format_for

log = structlog.get_logger()

# A reply that is whole within these bounds is opened before its headers go out, so they can carry counts
# and an outage can still be a 503. Any other is streamed.
_HOLD_BYTES = 4 * 1024 * 1024
_HOLD_SECONDS = 1.0
_HOLD_INFLATED_BYTES = 8 * 1024 * 1024

_CONNECT_API = re.compile(r"/services/data/[^/]+/(?:ui-api|graphql|chatter|connect)\b", re.IGNORECASE)
_ENTITIES = {b"&": b"&amp;", b"<": b"&lt;", b">": b"&gt;", b'"': b"&quot;", b"'": b"&#39;", b"\\": b"&#92;"}
_CHARSET = re.compile(r"""charset\s*=\s*["']?([^\s;"']+)""", re.IGNORECASE)
_WIDE_CHARSETS = ("utf-16", "utf-32", "utf16", "utf32")


class _HtmlInJson(JsonFormat):
    """UI API, GraphQL and Chatter send text ready for a web page, so clients put it in one as it is."""

    def insert_values(self, gaps: list[bytes], values: ReplyValues) -> bytes:
        escaped = [
            each and re.sub(rb"""[&<>"'\\]""", lambda found: _ENTITIES[found[0]], each) for each in values
        ]
        return super().insert_values(gaps, escaped)


class _Opening:
    """Opens the tokens of one reply, and counts what became of them."""

    def __init__(self, exchange: Exchange, charset: str) -> None:
        self._exchange = exchange
        self._charset = charset
        self._tally = DecryptCounts()

    def scanner(self, context: ReplyFormat) -> TokenScanner:
        exchange = self._exchange
        if (
            isinstance(context, JsonFormat)
            and _CONNECT_API.match(exchange.target)
            and exchange.headers.get("x-chatter-entity-encoding", "").lower() != "false"
        ):
            context = _HtmlInJson()
        return TokenScanner(context, self._open, exchange.sent_tokens)

    def add_counts(self, headers: CIMultiDict[str]) -> None:
        tally = self._tally
        for name, count in (
            ("Cpod-Deleted", tally.deleted),
            ("Cpod-Unreadable", tally.unreadable),
            ("Cpod-Restricted", tally.restricted),
        ):
            if count:
                headers[name] = str(count)

    def report(self) -> None:
        tally = self._tally
        if tally.opened:
            VALUES["opened"] += tally.opened
        if tally.deleted or tally.restricted or tally.unreadable:
            VALUES.update(deleted=tally.deleted, restricted=tally.restricted, unreadable=tally.unreadable)
        if tally.unreadable:
            log.warning("tokens_unreadable", count=tally.unreadable)

    async def _open(self, found: list[bytes]) -> Sequence[bytes | None]:
        values = await self._exchange.services.decryptor.decrypt(found, self._tally, self._exchange.reader())
        if self._charset not in ("utf-8", "utf8") and not all(value.isascii() for value in values if value):
            raise UpstreamFailure("a value cannot be put into a reply that is not in UTF-8")
        return values


async def relay(exchange: Exchange, reply: UpstreamReply, *, scan: bool = True) -> web.StreamResponse:
    content_type = reply.headers.get("Content-Type", "")
    declared = _CHARSET.search(content_type)
    charset = declared[1].lower() if declared else "utf-8"
    context = reply_format_for(content_type) if scan else None
    if context is not None and (reply.status == 206 or charset.startswith(_WIDE_CHARSETS)):
        # A range may cut a token and no longer fits once one opens. In wide characters none would be found.
        raise UpstreamFailure("cpod cannot open a partial reply, or one in UTF-16 or UTF-32")
    headers = CIMultiDict([pair for pair in reply.headers.items() if pair[0].lower() not in HOP_BY_HOP])
    if exchange.reply_headers:
        headers.update(exchange.reply_headers)

    opening = _Opening(exchange, charset)
    try:
        if "cpod" in headers.get("Location", ""):
            location = headers["Location"].encode(errors="surrogateescape")
            headers["Location"] = (await opening.scanner(UrlFormat()).finish(location)).decode(
                errors="surrogateescape"
            )
        is_whole = await reply.read_ahead(_HOLD_BYTES, _HOLD_SECONDS)
        if context is None:
            if is_whole and exchange.method != "HEAD":
                return web.Response(status=reply.status, headers=headers, body=b"".join(reply.buffered))
            if "Content-Length" in reply.headers:
                headers["Content-Length"] = reply.headers["Content-Length"]
            return await _stream(exchange, reply.status, headers, reply.chunks(inflate=False))
        plain = reply.inflated(_HOLD_INFLATED_BYTES) if is_whole else None
        if plain is None:
            headers.pop("Content-Encoding", None)
            return await _stream(exchange, reply.status, headers, _scanned(reply, opening.scanner(context)))
        if b"cpod" not in plain:
            return web.Response(status=reply.status, headers=headers, body=b"".join(reply.buffered))
        body = await opening.scanner(context).finish(plain)
        headers.pop("Content-Encoding", None)
        opening.add_counts(headers)
        return web.Response(status=reply.status, headers=headers, body=body)
    finally:
        opening.report()


async def _scanned(reply: UpstreamReply, scanner: TokenScanner) -> AsyncIterator[bytes]:
    async for chunk in reply.chunks(inflate=True):
        yield await scanner.feed(chunk)
    yield await scanner.finish()


async def _stream(
    exchange: Exchange, status: int, headers: CIMultiDict[str], chunks: AsyncIterator[bytes]
) -> web.StreamResponse:
    first = await anext(chunks, b"")
    response = web.StreamResponse(status=status, headers=headers)
    try:
        await response.prepare(exchange.request)
        await response.write(first)
        async for chunk in chunks:
            await response.write(chunk)
        await response.write_eof()
    except Exception as error:
        # The status has gone out. Only a broken connection can still tell the client that this is not all.
        if not isinstance(error, ConnectionError):
            log.exception("reply_broken_off")
        if exchange.request.transport:
            exchange.request.transport.abort()
    return response
