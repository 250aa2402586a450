import asyncio
import gzip
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import requests

from cpod.home import Home
from cpod.runtime.encrypt import RecordKey, ValueToEncrypt, encrypt_values
from cpod.runtime.manager import KeyManager
from tests.support.stack import CONTACTS, deployed

VALUE = 'Zoë "Z"/x'
JSON = {"Content-Type": "application/json"}
PATH = "/services/apexrest/scripted"
USER = {
    "organization_id": "00D000000000001EAA",
    "user_id": "005000000000001AAA",
    "preferred_username": "a@b.c",
}


class Scripted(BaseHTTPRequestHandler):
    """Sends the server's script: a status, headers and chunks. A chunk of None breaks the reply off."""

    protocol_version = "HTTP/1.1"

    def do_GET(self):
        is_check = self.path.endswith("userinfo")
        status, headers, chunks = (200, JSON, [json.dumps(USER).encode()]) if is_check else self.server.script
        has_body = self.command != "HEAD" and status not in (204, 304)
        self.send_response(status)
        for name, value in (headers | ({"Transfer-Encoding": "chunked"} if has_body else {})).items():
            self.send_header(name, value)
        self.end_headers()
        for chunk in [] if not has_body else chunks:
            if chunk is None:
                self.close_connection = True
                return
            self.wfile.write(b"%x\r\n%b\r\n" % (len(chunk), chunk))
        self.wfile.write(b"0\r\n\r\n" if has_body else b"")

    def do_HEAD(self):
        self.do_GET()


async def encrypted_tokens(home):
    async with KeyManager(Home.open(home)) as keys:
        snapshot = await keys.snapshot()
        key = RecordKey(*snapshot.by_id.values(), "Contact", None)
        values = [ValueToEncrypt(key, next(iter(snapshot.origins)), VALUE, length) for length in (999, 0)]
        await encrypt_values(keys, snapshot, values)
        return [value.token.encode() for value in values]


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with ThreadingHTTPServer(("127.0.0.1", 0), Scripted) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        with deployed(
            tmp_path_factory.mktemp("stream"), CONTACTS, upstream_url=url, passthrough=[PATH]
        ) as stack:

            def ask(*script, method="GET", path=PATH):
                server.script = script
                return stack.call(method, path, stream=True, allow_redirects=False)

            yield ask, *asyncio.run(encrypted_tokens(stack.home))
        server.shutdown()


@pytest.mark.parametrize("zipped", [False, True])
def test_a_slow_reply_starts_early_and_split_tokens_decrypt(rig, zipped):
    ask, token, reference = rig
    pack, seen, in_time = gzip.compress if zipped else bytes, threading.Event(), []

    def chunks():
        yield pack(b'["%b","%b' % (token, token[:30]))
        in_time.append(seen.wait(10))
        for byte in token[30:] + b'","%b@cpod.invalid"]' % reference:
            yield pack(bytes([byte]))

    pieces = ask(200, JSON | ({"Content-Encoding": "gzip"} if zipped else {}), chunks()).iter_content(None)
    first = next(pieces)
    seen.set()
    assert json.loads(first + b"".join(pieces)) == [VALUE] * 3
    assert in_time == [True]


def test_a_damaged_token_spoils_no_other(rig):
    ask, token, _ = rig
    reply = ask(200, JSON, [b'["%bA~","%b","cpod0%b"]' % (token[:-1], token, b"a" * 15)])
    assert (reply.json(), reply.headers["Cpod-Unreadable"]) == (["[unreadable]", VALUE, "[unreadable]"], "2")


@pytest.mark.parametrize(
    ("path", "media_type"),
    [(PATH, "application/pdf"), ("sobjects/Attachment/00P000000000001/Body", "text/plain")],
)
def test_files_are_not_scanned(rig, path, media_type):
    ask, token, _ = rig
    assert ask(200, {"Content-Type": media_type}, [token], path=path).content == token


def test_a_reply_that_breaks_off_never_looks_whole(rig):
    def late():
        yield b"[1,"
        time.sleep(1.5)
        yield None

    with pytest.raises(requests.exceptions.ChunkedEncodingError):
        rig[0](200, JSON, late()).json()
    assert rig[0](200, JSON, [b"[1,", None]).json()[0]["errorCode"] == "CPOD_UPSTREAM_FAILED"


@pytest.mark.parametrize(("method", "status"), [("HEAD", 200), ("GET", 204), ("GET", 304)])
def test_replies_without_a_body(rig, method, status):
    reply = rig[0](status, JSON | {"ETag": '"a"', "Content-Encoding": "gzip"}, [], method=method)
    assert (reply.status_code, reply.content, reply.headers["ETag"]) == (status, b"", '"a"')
    assert "Content-Length" not in reply.headers


def test_location_is_decrypted(rig):
    ask, token, _ = rig
    reply = ask(201, {"Location": f"/x/{token.decode()}"}, [])
    assert (reply.headers["Location"], reply.content) == ("/x/Zo%C3%AB%20%22Z%22%2Fx", b"")
