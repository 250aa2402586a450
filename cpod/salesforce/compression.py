"""Decompresses gzip and deflate in bounded pieces, so that a small body cannot fill memory."""

import zlib
from collections.abc import Iterator

_PIECE_BYTES = 256 * 1024
# A body may be many compressed streams end to end. Empty ones cost time, and no limit on size stops them.
_MAX_MEMBERS = 10_000


class BadCompression(Exception):
    """The encoding is unknown, or the data is not in it."""


class Inflater:
    """Decompresses one body as it arrives, according to its Content-Encoding. Raises BadCompression."""

    def __init__(self, content_encoding: str) -> None:
        self._encoding = content_encoding.strip().lower() or "identity"
        if self._encoding not in ("identity", "gzip", "x-gzip", "deflate"):
            raise BadCompression
        self._stream: zlib._Decompress | None = None
        self._members = 0

    def feed(self, data: bytes) -> Iterator[bytes]:
        """Yields what `data` decompresses to, in pieces of at most 256 KiB. Plain data passes as it is."""
        if self._encoding == "identity":
            yield data
            return
        piece = b""
        # A full piece may leave output behind even when all the input has been taken.
        while data or (len(piece) == _PIECE_BYTES and self._stream and not self._stream.eof):
            if self._stream is None or self._stream.eof:
                self._members += 1
                if self._members > _MAX_MEMBERS:
                    raise BadCompression
                self._stream = zlib.decompressobj(self._window_bits(data))
            try:
                piece = self._stream.decompress(data, _PIECE_BYTES)
            except zlib.error:
                raise BadCompression from None
            data = self._stream.unused_data if self._stream.eof else self._stream.unconsumed_tail
            yield piece

    def finish(self) -> None:
        """Raises BadCompression if the body ended in the middle of a stream."""
        if self._stream is not None and not self._stream.eof:
            raise BadCompression

    def _window_bits(self, start: bytes) -> int:
        if self._encoding != "deflate":
            return 16 + zlib.MAX_WBITS
        # Clients disagree on whether deflate has a zlib header.
        return zlib.MAX_WBITS if start[0] & 0x0F == zlib.DEFLATED else -zlib.MAX_WBITS
