"""Works out which host a client means, and the address at which that client reaches cpod."""

import re

from aiohttp import web

from cpod.config import Config
from cpod.errors import Refusal
from cpod.proxy.http.tunnel import tunnel_of
from cpod.salesforce.logins import origin_of, with_origin

# simple-salesforce makes /x.salesforce.com/services/… of domain="localhost:8443/x".
_LOGIN_PREFIX = re.compile(
    r"/([\w.-]{1,200}\.salesforce\.com)(?=/services/(?:oauth2|Soap)/|/\.well-known/)", re.ASCII
)
_HOST = re.compile(r"(?:[\w.-]{1,253}|\[[0-9a-fA-F:.]{2,45}\])(?::\d{1,5})?", re.ASCII)
# Salesforce's pages of login and logout, to which cpod sends a browser on purpose.
_PAGE = re.compile(r"[^/]*//[^/]*/(?:secur/|services/(?:auth/|oauth2/(?:authorize|success)))", re.IGNORECASE)
_COOKIE_DOMAIN = re.compile(r";\s*domain\s*=[^;]*", re.IGNORECASE)


def without_login_prefix(target: str) -> str:
    """Removes the name of a login host from the start of a path, where some clients put it."""
    prefix = _LOGIN_PREFIX.match(target)
    return target[prefix.end() :] if prefix else target


def login_origin(request: web.BaseRequest, config: Config) -> str:
    """Returns the configured origin that a login is meant for. The Host header has no say in it."""
    if tunnel := tunnel_of(request):
        return tunnel.origin
    prefix = _LOGIN_PREFIX.match(request.raw_path)
    named = f"https://{prefix[1].lower()}" if prefix else None
    return named if named and named in config.origins else config.upstream


def public_origin(request: web.BaseRequest, config: Config) -> str | None:
    """Returns the origin that URLs in a reply must have, for the client to follow them to cpod.

    It is None in a tunnel, where Salesforce's own URLs already lead to cpod.
    """
    if tunnel_of(request):
        return None
    if config.public_url:
        return config.public_url
    host = request.headers.get("Host", "")
    if not _HOST.fullmatch(host):
        raise Refusal("CPOD_MALFORMED_HEADER", "The Host header must be a host name and perhaps a port.")
    return f"https://{host}"


def keep_on_cpod(request: web.BaseRequest, response: web.StreamResponse, config: Config) -> None:
    """Makes cookies belong to cpod's host, and a redirect to the upstream lead to cpod."""
    headers = response.headers
    if not ("Set-Cookie" in headers or "Location" in headers) or response.prepared or tunnel_of(request):
        return
    for cookie in headers.popall("Set-Cookie", ()):
        headers.add("Set-Cookie", _COOKIE_DOMAIN.sub("", cookie))
    location = headers.get("Location", "")
    if origin_of(location) == config.upstream and not _PAGE.match(location):
        try:
            origin = public_origin(request, config) or ""
        except Refusal:
            origin = ""  # Salesforce has acted, so it is too late to refuse. A bare path also leads to cpod.
        headers["Location"] = with_origin(location, origin) or "/"
