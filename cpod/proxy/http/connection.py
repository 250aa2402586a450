"""Bounds on what a client can make a connection hold before any request reaches the gateway.

aiohttp limits each header but not their sum or the time they take, and has no hook for either. So this reads
its queue of parsed messages. tests/proxy/http notices if a new version of aiohttp changes that.
"""

import asyncio
from typing import Any

import structlog
from aiohttp import web
from aiohttp.http import RawRequestMessage
from aiohttp.http_exceptions import HttpProcessingError, LineTooLong
from aiohttp.streams import EMPTY_PAYLOAD, StreamReader
from aiohttp.web_protocol import _ErrInfo

from cpod.errors import Refusal

log = structlog.get_logger()

MAX_HEAD_BYTES = 64 * 1024  # Salesforce takes 16 KB of URL and headers.
HEAD_SECONDS = 30.0
_READ_BUFFER_BYTES = 64 * 1024

# Every connection of this process, starting with the one whose last request is longest ago.
OPEN_CONNECTIONS: dict["BoundedConnection", None] = {}


class BoundedConnection(web.RequestHandler):
    def __init__(self, manager: web.Server, **options: Any) -> None:
        super().__init__(manager, **{"read_bufsize": _READ_BUFFER_BYTES, **options})
        self._body: StreamReader = EMPTY_PAYLOAD  # Of the latest request.
        self._framing_bytes = 0  # Since the last whole head or piece of a body.
        self._head_timer: asyncio.TimerHandle | None = None
        self._is_refused = False

    @property
    def is_between_requests(self) -> bool:
        return self._waiter is not None and not self._messages

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        OPEN_CONNECTIONS[self] = None
        self._head_timer = self._loop.call_later(HEAD_SECONDS, self._head_is_late)

    def connection_lost(self, exc: BaseException | None) -> None:
        OPEN_CONNECTIONS.pop(self, None)
        self._stop_timer()
        super().connection_lost(exc)

    def drop(self) -> None:
        """Closes without waiting for the client to agree."""
        OPEN_CONNECTIONS.pop(self, None)
        if self.transport is not None:
            self.transport.abort()

    def data_received(self, data: bytes) -> None:
        if self._is_refused:
            return
        requests, body_bytes = self._request_count, self._body.total_bytes
        super().data_received(data)
        if self._request_count != requests:
            self._note_head(self._framing_bytes + len(data))
        elif self._body.total_bytes != body_bytes:
            self._framing_bytes = 0
        elif data and self.transport is not None and self.transport.is_reading():
            self._note_framing(len(data))

    def _note_head(self, bytes_read: int) -> None:
        self._framing_bytes = 0
        self._stop_timer()
        if self in OPEN_CONNECTIONS:
            OPEN_CONNECTIONS[self] = OPEN_CONNECTIONS.pop(self)
        message, body = self._messages[-1]
        if isinstance(message, _ErrInfo):
            self._stop_reading()
        elif bytes_read > MAX_HEAD_BYTES and _head_size(message) > MAX_HEAD_BYTES:
            self._messages.pop()
            self._refuse(_head_too_large())
        else:
            self._body = body

    def _note_framing(self, size: int) -> None:
        """Part of a head, or else of a chunk's extensions or trailers."""
        self._framing_bytes += size
        if self._framing_bytes > MAX_HEAD_BYTES:
            self._refuse(_head_too_large())
        elif self._head_timer is None and self.is_between_requests:
            self._head_timer = self._loop.call_later(HEAD_SECONDS, self._head_is_late)

    def _head_is_late(self) -> None:
        if self._framing_bytes:
            message = f"The headers took more than {HEAD_SECONDS:g} s to arrive."
            self._refuse(Refusal("CPOD_TOO_SLOW", message, status=408))
        else:
            self.drop()  # A reply that nobody asked for could be taken for that of the next request.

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
        """Answers in turn, after any request that is still being served."""
        self._stop_reading()
        self._messages.append((_ErrInfo(status=refusal.status, exc=refusal, message=""), EMPTY_PAYLOAD))
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """aiohttp would quote the bad line, which may hold a value, in its reply and in the log."""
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
