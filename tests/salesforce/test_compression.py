import gzip
import zlib

import pytest

from cpod.salesforce.compression import BadCompression, Inflater

PLAIN = bytes(range(256)) + bytes(1024 * 1024)
PACKED = [
    ("GZIP", gzip.compress(PLAIN)),
    ("x-gzip", gzip.compress(PLAIN[:9]) + gzip.compress(PLAIN[9:])),
    ("deflate", zlib.compress(PLAIN)),
    ("deflate", zlib.compress(PLAIN, wbits=-15)),
]
packings = pytest.mark.parametrize(("encoding", "data"), PACKED, ids=["gzip", "members", "zlib", "raw"])


def inflate(encoding, data, size=10**6):
    inflater = Inflater(encoding)
    pieces = [piece for at in range(0, len(data), size) for piece in inflater.feed(data[at : at + size])]
    inflater.finish()
    return pieces


@packings
@pytest.mark.parametrize("size", [1, 7, 10**6])
def test_any_chunking_inflates_in_bounded_pieces(encoding, data, size):
    pieces = inflate(encoding, data, size)
    assert b"".join(pieces) == PLAIN
    assert max(map(len, pieces)) <= 256 * 1024


@packings
def test_damage_and_unknown_encodings_are_refused(encoding, data):
    for arguments in ((encoding, data[:-3]), (encoding, data + b"\xff\xff\xff"), ("br", data)):
        with pytest.raises(BadCompression):
            inflate(*arguments)
