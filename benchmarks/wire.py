"""Just enough HTTP/1.1 for the upstream and the load generator, which must cost far less than any proxy."""

import asyncio
import re

_LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)", re.IGNORECASE)
_CHUNKED = re.compile(rb"\r\ntransfer-encoding: *chunked", re.IGNORECASE)


class WrongAnswer(Exception):
    """A contender failed a check, so its speed means nothing."""


class Messages(asyncio.Protocol):
    """Cuts a connection's bytes into heads and bodies."""

    def connection_made(self, transport):
        self.transport = transport
        self._buffer = bytearray()
        self._head = None

    def message_received(self, head: bytes, body: bytes) -> None:
        raise NotImplementedError

    def data_received(self, data):
        self._buffer += data
        while self._head or self._take_head():
            body = self._take_chunks() if self._length is None else self._take(self._length)
            if body is None:
                return
            head, self._head = self._head, None
            self.message_received(head, body)

    def _take(self, count: int) -> bytes | None:
        if len(self._buffer) < count:
            return None
        taken = bytes(memoryview(self._buffer)[:count])
        del self._buffer[:count]
        return taken

    def _take_head(self) -> bool:
        end = self._buffer.find(b"\r\n\r\n")
        if end < 0:
            return False
        self._head, self._chunks = self._take(end + 4), []
        length = _LENGTH.search(self._head)
        self._length = int(length[1]) if length else None if _CHUNKED.search(self._head) else 0
        return True

    def _take_chunks(self) -> bytes | None:
        while (end := self._buffer.find(b"\r\n")) >= 0:
            size = int(self._buffer[:end], 16)
            if (chunk := self._take(end + size + 4)) is None:
                break
            if not size:
                return b"".join(self._chunks)
            self._chunks.append(chunk[end + 2 : -2])
        return None
