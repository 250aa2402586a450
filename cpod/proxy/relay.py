"""Sends Salesforce's reply to the client, with tokens opened."""

import re
from collections.abc import AsyncIterator, Sequence

import structlog
from aiohttp import web
from multidict import CIMultiDict

from cpod.keys.traffic.opening import Tally
from cpod.proxy.counts import VALUES
from cpod.proxy.exchange import Exchange
from cpod.proxy.scanning import Scanner
from cpod.proxy.upstream import Reply, UpstreamFailure
from cpod.salesforce.contexts import Context, Json, Url, Values, context_for
from cpod.salesforce.headers import HOP_BY_HOP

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


class _HtmlInJson(Json):
    """UI API, GraphQL and Chatter send text ready for a web page, so clients put it in one as it is."""

    def fill(self, gaps: list[bytes], values: Values) -> bytes:
        escaped = [
            each and re.sub(rb"""[&<>"'\\]""", lambda found: _ENTITIES[found[0]], each) for each in values
        ]
        return super().fill(gaps, escaped)


async def relay(exchange: Exchange, reply: Reply, *, scan: bool = True) -> web.StreamResponse:
    tally = Tally()
    declared = _CHARSET.search(reply.headers.get("Content-Type", ""))
    charset = declared[1].lower() if declared else "utf-8"

    async def open_tokens(found: list[bytes]) -> Sequence[bytes | None]:
        values = await exchange.services.opener.open(found, tally, exchange.reader())
        if charset not in ("utf-8", "utf8") and not all(value.isascii() for value in values if value):
            raise UpstreamFailure("a value cannot be put into a reply that is not in UTF-8")
        return values

    def scanner(context: Context) -> Scanner:
        return Scanner(context, open_tokens, exchange.sent_tokens)

    headers = CIMultiDict(
        (name, value) for name, value in reply.headers.items() if name.lower() not in HOP_BY_HOP
    )
    headers.update(exchange.reply_headers)
    if "cpod" in headers.get("Location", ""):
        location = await scanner(Url()).finish(headers["Location"].encode(errors="surrogateescape"))
        headers["Location"] = location.decode(errors="surrogateescape")
    context = context_for(headers.get("Content-Type", "")) if scan else None
    if context is not None and (reply.status == 206 or charset.startswith(_WIDE_CHARSETS)):
        # A range may cut a token and no longer fits once one opens. In wide characters none would be found.
        raise UpstreamFailure("cpod cannot open a partial reply, or one in UTF-16 or UTF-32")
    wants_entities = exchange.headers.get("x-chatter-entity-encoding", "").lower() != "false"
    if isinstance(context, Json) and wants_entities and _CONNECT_API.match(exchange.target):
        context = _HtmlInJson()

    try:
        is_whole = await reply.read_ahead(_HOLD_BYTES, _HOLD_SECONDS)
        if context is None:
            if is_whole and exchange.method != "HEAD":
                return web.Response(status=reply.status, headers=headers, body=b"".join(reply.ahead))
            if "Content-Length" in reply.headers:
                headers["Content-Length"] = reply.headers["Content-Length"]
            return await _stream(exchange, reply.status, headers, reply.chunks(inflate=False))
        plain = reply.inflated(_HOLD_INFLATED_BYTES) if is_whole else None
        if plain is None:
            headers.pop("Content-Encoding", None)
            return await _stream(exchange, reply.status, headers, _scanned(reply, scanner(context)))
        if b"cpod" not in plain:
            return web.Response(status=reply.status, headers=headers, body=b"".join(reply.ahead))
        body = await scanner(context).finish(plain)
        headers.pop("Content-Encoding", None)
        counts = {
            "Cpod-Deleted": tally.deleted,
            "Cpod-Unreadable": tally.unreadable,
            "Cpod-Restricted": tally.restricted,
        }
        headers.update({name: str(count) for name, count in counts.items() if count})
        return web.Response(status=reply.status, headers=headers, body=body)
    finally:
        if tally.opened:
            VALUES["opened"] += tally.opened
        if tally.deleted or tally.restricted or tally.unreadable:
            VALUES.update(deleted=tally.deleted, restricted=tally.restricted, unreadable=tally.unreadable)
        if tally.unreadable:
            log.warning("tokens_unreadable", count=tally.unreadable)


async def _scanned(reply: Reply, scanner: Scanner) -> AsyncIterator[bytes]:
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
