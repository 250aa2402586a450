"""Limits on the memory and time that a client's connection may take before a request reaches the gateway.

A request's *head* is its first line and its headers. aiohttp limits each header, but not their sum or the
time that they take to arrive.
"""

import asyncio
from typing import Any

import structlog
from aiohttp import web
from aiohttp.http import RawRequestMessage
from aiohttp.http_exceptions import HttpProcessingError, LineTooLong
from aiohttp.streams import EMPTY_PAYLOAD, StreamReader

from cpod.errors import Refusal
from cpod.proxy.http.aiohttp_internals import RequestQueueHandler

log = structlog.get_logger()

MAX_HEAD_BYTES = 64 * 1024  # Salesforce takes 16 KB of URL and headers.
HEAD_SECONDS = 30.0
_READ_BUFFER_BYTES = 64 * 1024

# Every connection of this process, starting with the one whose last request is longest ago.
OPEN_CONNECTIONS: dict["BoundedConnection", None] = {}


class BoundedConnection(RequestQueueHandler):
    """A client's connection that refuses a head which is too large or too slow."""

    def __init__(self, manager: web.Server, **options: Any) -> None:
        super().__init__(manager, **{"read_bufsize": _READ_BUFFER_BYTES, **options})
        self._body: StreamReader = EMPTY_PAYLOAD  # Of the latest request.
        self._framing_bytes = 0  # Received since the last whole head or piece of a body.
        self._head_timer: asyncio.TimerHandle | None = None
        self._is_refused = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        OPEN_CONNECTIONS[self] = None
        self._start_timer()

    def connection_lost(self, exc: BaseException | None) -> None:
        OPEN_CONNECTIONS.pop(self, None)
        self._stop_timer()
        super().connection_lost(exc)

    def drop(self) -> None:
        """Closes the connection without waiting for the client to agree."""
        OPEN_CONNECTIONS.pop(self, None)
        if self.transport is not None:
            self.transport.abort()

    def data_received(self, data: bytes) -> None:
        if self._is_refused:
            return
        body_bytes = self._body.total_bytes
        if request := self.parse(data):
            self._note_head(*request, self._framing_bytes + len(data))
        elif self._body.total_bytes != body_bytes:
            self._framing_bytes = 0
        elif data and self.transport is not None and self.transport.is_reading():
            self._note_framing(len(data))

    def _note_head(
        self, head: RawRequestMessage | BaseException, body: StreamReader, bytes_read: int
    ) -> None:
        """Checks a head that has arrived whole, and marks this connection as the most recently used."""
        self._framing_bytes = 0
        self._stop_timer()
        if self in OPEN_CONNECTIONS:
            OPEN_CONNECTIONS[self] = OPEN_CONNECTIONS.pop(self)
        if isinstance(head, BaseException):
            self._stop_reading()
        elif bytes_read > MAX_HEAD_BYTES and _head_size(head) > MAX_HEAD_BYTES:
            self.discard_last_request()
            self._refuse(_head_too_large())
        else:
            self._body = body

    def _note_framing(self, size: int) -> None:
        """Counts bytes that are no body's data: part of a head, or of a chunk's extensions or trailers."""
        self._framing_bytes += size
        if self._framing_bytes > MAX_HEAD_BYTES:
            self._refuse(_head_too_large())
        elif self._head_timer is None and self.is_between_requests:
            self._start_timer()

    def _on_head_timeout(self) -> None:
        if self._framing_bytes:
            message = f"The headers took more than {HEAD_SECONDS:g} s to arrive."
            self._refuse(Refusal("CPOD_TOO_SLOW", message, status=408))
        else:
            self.drop()  # A reply that nobody asked for could be taken for that of the next request.

    def _start_timer(self) -> None:
        self._head_timer = asyncio.get_running_loop().call_later(HEAD_SECONDS, self._on_head_timeout)

    def _stop_timer(self) -> None:
        if self._head_timer is not None:
            self._head_timer.cancel()
            self._head_timer = None

    def _stop_reading(self) -> None:
        self._is_refused = True
        self._stop_timer()
        if not self._body.is_eof():  # Its reader would otherwise wait for the rest.
            self._body.set_exception(HttpProcessingError())
            self._body.feed_eof()
            self.close()

    def _refuse(self, refusal: Refusal) -> None:
        """Reads no more, and sends the refusal after the reply to any request that is still being served."""
        self._stop_reading()
        self.queue_refusal(refusal)

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """Answers a request that could not be parsed.

        aiohttp's own answer would quote the bad line, which may contain a value, in the reply and in the log.
        """
        if status >= 500:
            return super().handle_error(request, status, exc, message)
        refusal = _refusal_for(exc)
        log.info("connection_refused", code=refusal.code)
        error = {"message": refusal.message, "errorCode": refusal.code}
        response = web.json_response([error], status=refusal.status)
        response.force_close()
        return response


def _head_size(message: RawRequestMessage) -> int:
    return len(message.path) + sum(len(name) + len(value) for name, value in message.raw_headers)


def _refusal_for(error: BaseException | None) -> Refusal:
    if isinstance(error, Refusal):
        return error
    if isinstance(error, LineTooLong) or "Too many headers" in str(error):
        return _head_too_large()
    return Refusal(
        "CPOD_MALFORMED_REQUEST",
        "The request is not valid HTTP/1.1. End lines with CRLF, and send either one Content-Length "
        "or Transfer-Encoding: chunked.",
    )


def _head_too_large() -> Refusal:
    message = f"The URL and headers may take {MAX_HEAD_BYTES >> 10} KiB together, in up to 128 headers."
    return Refusal("CPOD_TOO_LARGE", message, status=431)
