"""The peak memory of one proxy under the costliest bodies within the limits.

Run `python -m tests.proxy.http.peak`.
"""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.proxy.http.wire import ask, head, peak_mib
from tests.support.stack import BILLING, DATA, deployed

CLIENTS = 6
TEXT = b"x" * (48 << 20)
# One wide character makes Python keep four bytes for every character of the text.
WIDE = "\U0001f600".encode()


def bodies():
    members = b",".join(b'"m%d":1' % number for number in range(990_000))
    yield "application/json", f"{DATA}/composite", b'{"a":"%b%b",%b}' % (WIDE, TEXT, members)
    yield (
        "application/xml",
        f"{DATA}/sobjects/Billing__c",
        b"<r><b>%b</b>%b</r>" % (TEXT, b"<a>1</a>" * 990_000),
    )


def measure(stack, content_type, path, body):
    start = head(stack, f"Content-Length: {len(body)}", path=path, content_type=content_type)
    with ThreadPoolExecutor(CLIENTS) as pool:
        answers = sorted(pool.map(lambda _: ask(stack, start, body), range(CLIENTS)))
    print(
        f"{CLIENTS} x {len(body) >> 20} MiB of {content_type}: peak {peak_mib(stack)} MiB",
        answers,
        flush=True,
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, deployed(Path(folder), BILLING) as running:
        print(f"At rest: {peak_mib(running)} MiB", flush=True)
        for each in bodies():
            measure(running, *each)
