"""Bodies made to fill memory, against a real process whose peak is read from the kernel."""

import gzip
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.proxy.http.wire import ask, head, peak_mib
from tests.support.stack import DATA

pytestmark = pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="reads /proc")

CAP_MIB = 400
TOO_LARGE = (400, "CPOD_TOO_LARGE")


@pytest.fixture(autouse=True)
def stays_under_the_cap_and_serves(stack):
    yield
    assert peak_mib(stack) < CAP_MIB
    assert stack.read("Billing__c", stack.create("Billing__c", Notes__c="after"))["Notes__c"] == "after"


def post(stack, packed, **options):
    return ask(
        stack, head(stack, f"Content-Length: {len(packed)}", "Content-Encoding: gzip", **options), packed
    )


@pytest.mark.parametrize("opening", [b"[", b'{"a":'])
def test_deep_json(stack, opening):
    assert post(stack, gzip.compress(opening * 100_000)) == TOO_LARGE


def test_deep_xml(stack):
    assert post(stack, gzip.compress(b"<a>" * 100), content_type="application/xml") == TOO_LARGE


def test_endless_empty_gzip_members(stack):
    assert post(stack, gzip.compress(b"") * 20_000) == (400, "CPOD_UNSUPPORTED_ENCODING")


def test_a_chunked_body_is_cut_off_at_its_limit(stack):
    start = head(stack, "Transfer-Encoding: chunked", path="/cometd/59.0")
    assert ask(stack, start, *[b"10000\r\n%b\r\n" % bytes(65536)] * 5) == TOO_LARGE


def test_bombs_are_never_kept_in_memory(stack):
    stack.restart()  # A peak that another test reached would hide this one's.
    stack.create("Billing__c", Notes__c="warm")
    bomb, before = gzip.compress(bytes(4 << 20)) * 256, peak_mib(stack)  # 1 GiB each.
    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(lambda _: post(stack, bomb), range(3))) == {TOO_LARGE}
    assert peak_mib(stack) - before < 32


def test_millions_of_tiny_values(stack):
    assert post(stack, gzip.compress(b"[" + b"[]," * 8_000_000 + b"0]", 1)) == TOO_LARGE


def test_commas_in_text_are_not_values(stack):
    body = b'{"Name": "\\"%b"}' % (b"," * 1_100_000)
    assert post(stack, gzip.compress(body)) == (400, "STRING_TOO_LONG")  # From Salesforce.


def test_many_large_documents_at_once(stack):
    # Each is within the limits, and is refused only once it has been parsed.
    packed = gzip.compress(b'{"Name": ["%b"%b]}' % (b"x" * (30 << 20), b",[]" * 300_000), 1)
    with ThreadPoolExecutor(6) as pool:
        answers = set(pool.map(lambda _: post(stack, packed, path=f"{DATA}/composite"), range(6)))
    assert answers - {(503, "CPOD_BUSY")} == {(400, "JSON_PARSER_ERROR")}
