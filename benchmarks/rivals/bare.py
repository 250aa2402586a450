"""An aiohttp proxy that only forwards. python -m benchmarks.rivals.bare UPSTREAM CA CERTIFICATE_AND_KEY"""

import asyncio
import ssl
import sys

import aiohttp
import uvloop
from aiohttp import web
from yarl import URL

_PER_HOP = frozenset({"host", "connection", "content-length", "transfer-encoding", "keep-alive"})


def _passed_on(headers) -> list[tuple[str, str]]:
    return [(name, value) for name, value in headers.items() if name.lower() not in _PER_HOP]


async def serve(upstream: str, ca: str, identity: str) -> None:
    connector = aiohttp.TCPConnector(ssl=ssl.create_default_context(cafile=ca), limit=0)
    session = aiohttp.ClientSession(
        connector=connector, auto_decompress=False, cookie_jar=aiohttp.DummyCookieJar()
    )

    async def forward(request: web.BaseRequest) -> web.Response:
        url, body = URL(upstream + request.raw_path, encoded=True), await request.read()
        async with session.request(
            request.method, url, headers=_passed_on(request.headers), data=body or None, allow_redirects=False
        ) as reply:
            return web.Response(
                status=reply.status, headers=_passed_on(reply.headers), body=await reply.read()
            )

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(identity)
    handler = web.Server(forward, access_log=None)
    server = await asyncio.get_running_loop().create_server(handler, "127.0.0.1", 0, ssl=context)
    print(f"https://127.0.0.1:{server.sockets[0].getsockname()[1]}", flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    uvloop.run(serve(*sys.argv[1:]))
