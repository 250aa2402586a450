"""Requests whose headers are too large or whose length is in doubt, against a real process."""

import subprocess
import sys
from contextlib import suppress

import pytest

from tests.proxy.http.wire import CREATE, answer, ask, connect, head, is_closed

SECRET = "4111-secret-1111"
BODY = b'{"Notes__c": "%b"}' % SECRET.encode()
CHUNKED = b"%x\r\n%b\r\n0\r\n\r\n" % (len(BODY), BODY)
LENGTH = f"Content-Length: {len(BODY)}"
TOO_LARGE = (431, "CPOD_TOO_LARGE")


@pytest.fixture
def nothing_gets_out(stack):
    before = len(stack.sandbox.requests)
    yield
    assert [seen for seen in stack.sandbox.requests[before:] if seen.method != "GET"] == []
    assert stack.places_holding(SECRET) == []
    assert "Traceback" not in stack.log.read_text()


@pytest.mark.parametrize(
    "lines",
    [
        [LENGTH, "Content-Length: 2"],
        [LENGTH, LENGTH],
        [f"{LENGTH}, 2"],
        [LENGTH, "Transfer-Encoding: chunked"],
        ["Transfer-Encoding: chunked", LENGTH],
        ["Transfer-Encoding: chunked", "Transfer-Encoding: identity"],
        ["Transfer-Encoding: xchunked"],
        ["Transfer-Encoding : chunked"],
        ["Transfer-Encoding:", " chunked"],
        ["X: y\nTransfer-Encoding: chunked"],
        ["Content-Length: -1"],
        ["Content-Length: +2"],
        ["Content-Length: 0x10"],
        ["Content-Length: " + "9" * 30],
        [f"X {SECRET}: y"],
    ],
    ids=str,
)
def test_a_length_in_doubt_ends_the_connection(stack, nothing_gets_out, lines):
    with connect(stack) as client:
        client.sendall(head(stack, *lines) + CHUNKED + head(stack, LENGTH) + BODY)
        assert answer(client) == (400, "CPOD_MALFORMED_REQUEST")
        assert is_closed(client)


def test_a_second_transfer_coding_is_refused(stack, nothing_gets_out):
    assert ask(stack, head(stack, "Transfer-Encoding: gzip, chunked") + CHUNKED)[0] == 400


@pytest.mark.parametrize(
    "rest", [b"zz\r\n", b"0\r\n" + b"X: %b\r\n" % (b"y" * 30_000) * 20], ids=["bad size", "trailers"]
)
def test_chunks_that_go_wrong_after_a_whole_record_send_nothing(stack, nothing_gets_out, rest):
    with connect(stack) as client:
        client.sendall(head(stack, "Transfer-Encoding: chunked", "Expect: 100-continue"))
        assert client.recv(100).startswith(b"HTTP/1.1 100")
        client.sendall(CHUNKED.removesuffix(b"0\r\n\r\n"))
        with suppress(OSError):
            client.sendall(rest)
        assert answer(client) == (400, "CPOD_INCOMPLETE_BODY")
        assert is_closed(client)


def test_oversized_heads(stack, nothing_gets_out):
    assert ask(stack, head(stack, path=f"{CREATE}?{SECRET}{'x' * 66_000}")) == TOO_LARGE
    assert ask(stack, head(stack, f"X: {SECRET}{'x' * 66_000}")) == TOO_LARGE
    assert ask(stack, head(stack, *(f"X{n}: y" for n in range(200)))) == TOO_LARGE
    together = head(stack, *(f"X{n}: {'y' * 1000}" for n in range(66)))
    assert ask(stack, together) == ask(stack, together[:-2]) == TOO_LARGE


@pytest.mark.parametrize(
    ("path", "size"),
    [
        (CREATE, 64 << 20),
        ("/services/oauth2/token", 256 << 10),
        ("/cometd/59.0", 256 << 10),
        ("/services/data/v59.0/jobs/ingest", 1 << 20),
    ],
)
def test_a_body_declared_too_large_is_refused_unread(stack, nothing_gets_out, path, size):
    with connect(stack) as client:
        client.sendall(head(stack, f"Content-Length: {size + 1}", "Expect: 100-continue", path=path))
        assert client.recv(12) == b"HTTP/1.1 400"


def test_large_heads_chunks_and_pipelining_within_the_limits_work(stack):
    with connect(stack) as client:
        for _ in range(3):
            client.sendall(head(stack, f"X: {'y' * 60_000}", "Transfer-Encoding: chunked") + CHUNKED)
            assert answer(client) == (201, None)
        client.sendall((head(stack, LENGTH) + BODY) * 2 + head(stack, LENGTH, "Connection: close") + BODY)
        assert b"".join(iter(lambda: client.recv(65536), b"")).count(b"HTTP/1.1 201") == 3


def test_starting_does_not_import_graphql():
    code = "import sys, cpod.proxy.gateway; sys.exit('graphql' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0
