"""How much a full-size Bulk upload and a large download raise the proxy's resident memory. Linux only.

Run from the repository's root: python -m benchmarks.bulk_memory [UPLOAD_MB [DOWNLOAD_MB [ROW_BYTES]]]

The upstream is the sandbox, except that it discards the upload and makes the download up from the upload's
first rows, so that neither has to fit in memory.
"""

import re
import sys
import tempfile
import time
from pathlib import Path

from aiohttp import web

from cpod.sandbox import Sandbox
from tests.support.bulk import open_job
from tests.support.stack import BILLING, DATA, deployed

MB = 1_000_000
HEADER = b"Name,CardNumber__c\n"


class Bottomless(Sandbox):
    def __init__(self, download_bytes):
        super().__init__()
        self.download_bytes = download_bytes
        self.sample = bytearray()
        self.received = 0

    def app(self):
        @web.middleware
        async def in_bulk(request, handler):
            if request.path.endswith("/batches"):
                async for chunk in request.content.iter_any():
                    self.received += len(chunk)
                    self.sample += chunk if len(self.sample) < 50 * MB else b""
                return web.Response(status=201)
            if not request.path.endswith("/results"):
                return await handler(request)
            rows = bytes(self.sample[len(HEADER) : self.sample.rindex(b"\n") + 1])
            response = web.StreamResponse(headers={"Content-Type": "text/csv"})
            await response.prepare(request)
            await response.write(HEADER)
            for _ in range(-(-self.download_bytes // len(rows))):
                for start in range(0, len(rows), MB):
                    await response.write(rows[start : start + MB])
            return response

        app = super().app()
        app.middlewares.insert(0, in_bulk)
        return app


def rows(size, row_bytes):
    """One protected cell in each, which sealing makes 73 bytes longer."""
    yield HEADER
    for start in range(0, size // row_bytes, 1000):
        yield b"".join(b"%b,4%015d\n" % (b"n" * (row_bytes - 18), start + row) for row in range(1000))


def memory(stack, name):
    status = Path(f"/proc/{stack.proxy.process.pid}/status").read_text()
    return int(re.search(rf"{name}:\s+(\d+)", status)[1]) * 1024 / MB


def measure(stack, title, work):
    stack.restart()
    stack.create("Billing__c", CardNumber__c="4111111111111111")
    before, started = memory(stack, "VmRSS"), time.monotonic()
    size = work()
    rise, seconds = memory(stack, "VmHWM") - before, time.monotonic() - started
    print(
        f"{title}: {size / MB:,.0f} MB in {seconds:.0f} s, peak {rise:.0f} MB above {before:.0f} MB",
        flush=True,
    )


def main(upload_mb=100, download_mb=1000, row_bytes=1000):
    sandbox = Bottomless(download_mb * MB)
    with tempfile.TemporaryDirectory() as folder, deployed(Path(folder), BILLING, sandbox=sandbox) as stack:

        def send():
            url = f"{stack.proxy.url}{DATA}/{open_job(stack)}/batches"
            headers = {"Authorization": f"Bearer {sandbox.token}", "Content-Type": "text/csv"}
            reply = stack.session.put(url, rows(upload_mb * MB, row_bytes), headers=headers, timeout=600)
            assert reply.status_code == 201, reply.text
            assert b",cpod1~" in sandbox.sample
            return sandbox.received

        def fetch():
            reply = stack.call("GET", "jobs/query/750000000000001AAA/results", stream=True)
            size = 0
            for chunk in reply.iter_content(MB):
                assert b"cpod" not in chunk
                assert b"[unreadable]" not in chunk
                size += len(chunk)
            return size

        measure(stack, f"Upload of {upload_mb} MB, once sealed", send)
        measure(stack, "Download, once opened", fetch)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
