"""Everything that cpod uses of aiohttp's private interface, and the check that it is still there.

aiohttp has no public way to see a connection's parsed requests before they are served, to queue an error
among them, or to turn off the client's retries. Any release may change these names, and the proxy would then
fail on each request or, worse, send a write twice. So it refuses to start without them.
"""

import inspect

import aiohttp
from aiohttp import web, web_protocol
from aiohttp.http import RawRequestMessage
from aiohttp.streams import EMPTY_PAYLOAD, StreamReader

from cpod.errors import CpodError, Refusal

_HANDLER_NAMES = ("_messages", "_request_count", "_waiter")
_ERROR_FIELDS = {"status", "exc", "message"}


async def require_internals() -> None:
    """Raises CpodError if the installed aiohttp lacks a private name that this module uses."""
    missing = [f"RequestHandler.{name}" for name in _HANDLER_NAMES if not hasattr(web.RequestHandler, name)]
    error_class = getattr(web_protocol, "_ErrInfo", None)
    if error_class is None or set(inspect.signature(error_class).parameters) != _ERROR_FIELDS:
        missing.append("web_protocol._ErrInfo(status, exc, message)")
    # Only an instance has this attribute. The base connector cannot open a connection.
    async with aiohttp.ClientSession(connector=aiohttp.BaseConnector()) as session:
        if not hasattr(session, "_retry_connection"):
            missing.append("ClientSession._retry_connection")
    if missing:
        raise CpodError(
            f"cpod cannot run on aiohttp {aiohttp.__version__}, which lacks {', '.join(missing)}. "
            "Reinstall cpod, so that it gets a version of aiohttp that it supports."
        )


def disable_retries(session: aiohttp.ClientSession) -> None:
    """Keeps a session from sending a request again by itself when a pooled connection drops."""
    session._retry_connection = False


class RequestQueueHandler(web.RequestHandler):
    """aiohttp's handler of one connection, with access to its queue of requests that wait to be served."""

    @property
    def is_between_requests(self) -> bool:
        """Whether the connection is idle: no request is being served, and none is queued."""
        return self._waiter is not None and not self._messages

    def parse(self, data: bytes) -> tuple[RawRequestMessage | BaseException, StreamReader] | None:
        """Gives bytes to aiohttp's parser. Returns None unless they complete the head of a request.

        Otherwise it returns the last entry of the queue: a head and the stream of its body, or the error
        for which the parser gave up.
        """
        count = self._request_count
        super().data_received(data)
        if self._request_count == count:
            return None
        head, body = self._messages[-1]
        return (head if isinstance(head, RawRequestMessage) else head.exc), body

    def discard_last_request(self) -> None:
        self._messages.pop()

    def queue_refusal(self, refusal: Refusal) -> None:
        """Has aiohttp pass the refusal to `handle_error`, after the requests that are ahead of it."""
        error = web_protocol._ErrInfo(status=refusal.status, exc=refusal, message="")
        self._messages.append((error, EMPTY_PAYLOAD))
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)
