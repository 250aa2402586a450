"""mitmproxy with an add-on that encrypts fields. It loads no add-on that keeps or prints flows.

python -m benchmarks.rivals.peer UPSTREAM CA CERTIFICATE_AND_KEY
"""

import sys
from pathlib import Path

import orjson
import uvloop
from mitmproxy import ctx, options
from mitmproxy.addons import core, next_layer, proxyserver, tlsconfig
from mitmproxy.master import Master

from benchmarks.rivals.envelope import CONTEXTS, decrypt, encrypt


def _convert(message, convert) -> None:
    body = message.content
    if not body or not any(name in body for name in CONTEXTS.values()):
        return
    document = orjson.loads(body)
    for record in document.get("records", [document]):
        for field, context in CONTEXTS.items():
            if value := record.get(field):
                record[field] = convert(value, context)
    message.content = orjson.dumps(document)


class FieldEncryption:
    def running(self) -> None:
        print(f"https://127.0.0.1:{ctx.master.addons.get('proxyserver').listen_addrs()[0][1]}", flush=True)

    def request(self, flow) -> None:
        _convert(flow.request, encrypt)

    def response(self, flow) -> None:
        _convert(flow.response, decrypt)


async def serve(upstream: str, ca: str, identity: str) -> None:
    master = Master(options.Options())
    needed = core.Core(), proxyserver.Proxyserver(), next_layer.NextLayer(), tlsconfig.TlsConfig()
    master.addons.add(*needed, FieldEncryption())
    master.options.update(
        mode=[f"reverse:{upstream}"],
        listen_host="127.0.0.1",
        listen_port=0,
        certs=[identity],
        confdir=str(Path(sys.prefix) / "mitmproxy"),
        ssl_verify_upstream_trusted_ca=ca,
    )
    await master.run()


if __name__ == "__main__":
    uvloop.run(serve(*sys.argv[1:]))
