"""Requests written byte by byte, to a proxy on loopback."""

import json
import re
import socket
import ssl
from contextlib import suppress
from http.client import HTTPResponse
from pathlib import Path

from tests.support.stack import DATA

CREATE = f"{DATA}/sobjects/Billing__c"


def connect(stack, port=None):
    plain = socket.create_connection(("127.0.0.1", port or int(stack.proxy.url.rpartition(":")[2])), 90)
    return ssl.create_default_context(cafile=stack.ca).wrap_socket(plain, server_hostname="localhost")


def head(stack, *lines, path=CREATE, method="POST", content_type="application/json"):
    usual = [
        "Host: localhost",
        f"Authorization: Bearer {stack.sandbox.token}",
        f"Content-Type: {content_type}",
    ]
    return "\r\n".join([f"{method} {path} HTTP/1.1", *usual, *lines, "", ""]).encode()


def answer(client):
    """The status, and cpod's error code if there is one."""
    with HTTPResponse(client) as reply:
        reply.begin()
        body = reply.read()
    return reply.status, json.loads(body)[0]["errorCode"] if body.startswith(b"[") else None


def ask(stack, *parts):
    with connect(stack) as client:
        with suppress(OSError):  # cpod may refuse before it has heard everything.
            for part in parts:
                client.sendall(part)
        return answer(client)


def is_closed(client):
    try:
        return client.recv(1) == b""
    except (ConnectionError, ssl.SSLError):
        return True


def peak_mib(stack):
    return (
        int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{stack.proxy.process.pid}/status").read_text())[1])
        >> 10
    )
