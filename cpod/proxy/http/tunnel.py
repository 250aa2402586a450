"""Reads CONNECT requests, from clients that use cpod as their HTTPS_PROXY.

cpod does not connect the client to the host that it names. It answers as that host itself, with a certificate
from the local CA, and serves the requests inside like any others.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from http import HTTPStatus
from urllib.parse import urlsplit

from aiohttp import web

from cpod.company_proxy import PROXY_AGENT
from cpod.config import Config
from cpod.errors import Refusal
from cpod.proxy.http.connection import BoundedConnection

MAX_HEAD_BYTES = 16 * 1024
ESTABLISHED = f"HTTP/1.1 200 Connection established\r\nProxy-Agent: {PROXY_AGENT}\r\n\r\n".encode()
_REQUEST_LINE = re.compile(r"CONNECT ([\x21-\x7e]+) HTTP/1\.[01]")


@dataclass(frozen=True, slots=True)
class Tunnel:
    """What a client asked for with CONNECT, and the credential that it gave."""

    origin: str  # One of the configured origins.
    proxy_authorization: str | None = field(repr=False)


class ClientConnection(BoundedConnection):
    """Serves the requests of one connection, and knows whether they come through a tunnel."""

    tunnel: Tunnel | None


def tunnel_of(request: web.BaseRequest) -> Tunnel | None:
    """Returns the tunnel through which a request came, or None if the client called cpod directly."""
    handler = request.protocol
    return handler.tunnel if isinstance(handler, ClientConnection) else None


def read_connect(head: bytes, config: Config, certified_hosts: Collection[str]) -> Tunnel:
    """Returns the tunnel that a plain-text request asks for, or raises a Refusal."""
    line, *header_lines = head.decode("latin-1").split("\r\n")
    found = _REQUEST_LINE.fullmatch(line)
    if found is None:
        raise Refusal("CPOD_TLS_REQUIRED", "This port takes https, and CONNECT for https URLs.")
    origin = next((each for each in config.origins if _authority(each) == found[1].lower()), None)
    if origin is None:
        raise Refusal(
            "CPOD_HOST_REFUSED",
            "cpod is a proxy for its upstream and login_hosts only. List other hosts in NO_PROXY, or use "
            "`cpod run`.",
            status=403,
        )
    if urlsplit(origin).hostname not in certified_hosts:
        raise Refusal(
            "CPOD_HOST_NOT_CERTIFIED",
            "The local CA cannot vouch for this host. The administrator can run `cpod serve --new-ca`.",
            status=403,
        )
    headers = (each.partition(":") for each in header_lines)
    credentials = [value.strip() for name, _, value in headers if name.lower() == "proxy-authorization"]
    if len(credentials) > 1:
        raise Refusal("CPOD_DUPLICATE_KEY", "The proxy-authorization header appears twice.")
    return Tunnel(origin, credentials[0] if credentials else None)


def refusal_bytes(refusal: Refusal) -> bytes:
    """Returns the HTTP reply that refuses a CONNECT.

    Clients show only the status line of a failed CONNECT, so the code goes there too.
    """
    body = f"{refusal.code}: {refusal.message}\n"
    return (
        f"HTTP/1.1 {refusal.status} {HTTPStatus(refusal.status).phrase} ({refusal.code})\r\n"
        f"Proxy-Agent: {PROXY_AGENT}\r\n"
        f"Content-Type: text/plain\r\nContent-Length: {len(body)}\r\nConnection: close\r\n\r\n{body}"
    ).encode()


def _authority(origin: str) -> str:
    url = urlsplit(origin)
    return url.netloc if url.port else f"{url.netloc}:443"
