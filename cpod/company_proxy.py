"""The company proxy: the HTTP proxy through which a network lets connections out.

`cpod run` and `cpod env` point the proxy variables at cpod, and keep their earlier values under other names.
This module reads those, so that cpod never takes itself for the company proxy.
"""

import base64
import ipaddress
import os
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException
from typing import Self
from urllib.parse import unquote, urlsplit

from cpod.config import Config
from cpod.errors import CpodError, Unavailable

OWN_PROXY_VARIABLE = "CPOD_PROXY"  # The URL that `cpod run` or `cpod env` put in the proxy variables.
KEPT_PREFIX = "CPOD_OUTER_"
CREDENTIALS_VARIABLE = "CPOD_UPSTREAM_PROXY_CREDENTIALS"
PROXY_AGENT = "cpod"  # In the answer to a CONNECT, by which one cpod recognises another.
_CONNECT_SECONDS = 15
_WITHOUT_PROXY = "To connect without it, set `upstream_proxy: none` in cpod.yaml."
# For each setting, the variables that give it. The first that has a value wins, as in curl and Python.
SETTINGS = {
    "HTTPS_PROXY": ("https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"),
    "HTTP_PROXY": ("http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"),
    "NO_PROXY": ("no_proxy", "NO_PROXY"),
}


class CompanyProxyError(Unavailable):
    """The company proxy is out of reach, or will not connect. Nothing was sent."""


@dataclass(frozen=True, slots=True)
class HttpProxy:
    """A proxy that takes CONNECT requests in plain HTTP."""

    host: str
    port: int
    credentials: str | None = field(default=None, repr=False)  # USER:PASSWORD

    @classmethod
    def from_url(cls, text: str, source: str) -> Self:
        """Reads a URL, which may lack its scheme. An error names `source`, as the URL may hold a password."""
        try:
            url = urlsplit(text if "://" in text else f"http://{text}")
            host, port = url.hostname, url.port
        except ValueError:
            host = None
        if not host or url.scheme != "http" or url.path.strip("/") or url.query or url.fragment:
            raise CpodError(
                f"{source} must have the form http://HOST:PORT or http://USER:PASSWORD@HOST:PORT, "
                "with signs such as / and # percent-encoded."
            )
        credentials = f"{unquote(url.username)}:{unquote(url.password or '')}" if url.username else None
        return cls(host, port or 80, credentials)

    @property
    def url(self) -> str:
        """The URL without credentials."""
        return f"http://[{self.host}]:{self.port}" if ":" in self.host else f"http://{self.host}:{self.port}"

    @property
    def headers(self) -> dict[str, str]:
        """The header that presents the credentials, if there are any."""
        if self.credentials is None:
            return {}
        return {"Proxy-Authorization": f"Basic {base64.b64encode(os.fsencode(self.credentials)).decode()}"}


def variable_of(setting: str, environment: Mapping[str, str]) -> str | None:
    """Returns the variable that has the user's own value for one of `SETTINGS`, or None if none has."""
    own, kept = environment.get(OWN_PROXY_VARIABLE), KEPT_PREFIX + setting
    if own and setting == "NO_PROXY":  # cpod has taken Salesforce's hosts out of the usual ones.
        return kept if environment.get(kept) else None
    for name in SETTINGS[setting]:
        if own and environment.get(name) == own:
            return kept if environment.get(kept) else None
        if environment.get(name):
            return name
    return None


def proxy_in_environment(
    environment: Mapping[str, str], scheme: str, host: str, port: int
) -> HttpProxy | None:
    """Returns the proxy that the user's variables name for a host. This machine is never reached by one."""
    name = variable_of(f"{scheme.upper()}_PROXY", environment)
    exceptions = environment.get(variable_of("NO_PROXY", environment) or "", "")
    if name is None or is_loopback(host) or any(covers(each, host, port) for each in entries_of(exceptions)):
        return None
    return HttpProxy.from_url(environment[name].strip(), name.removeprefix(KEPT_PREFIX))


def entries_of(no_proxy: str) -> list[str]:
    return no_proxy.replace(",", " ").split()


def covers(entry: str, host: str, port: int) -> bool:
    """Whether an entry of NO_PROXY means this host: as `*`, its name, a domain above it, or its network."""
    try:
        return ipaddress.ip_address(host) in ipaddress.ip_network(entry.strip("[]"), strict=False)
    except ValueError:
        name = entry.lower().removesuffix(f":{port}").lstrip("*.")
        return entry == "*" or f".{host}".endswith(f".{name}")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@dataclass(frozen=True, slots=True)
class Route:
    """How cpod reaches one of its configured origins."""

    host: str  # The origin's own, or the one that `connect_to` gives for it.
    port: int
    proxy: HttpProxy | None

    @property
    def authority(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def plan_route(config: Config, origin: str, environment: Mapping[str, str]) -> Route:
    """Returns the route that `upstream_proxy` gives, or else the environment. No I/O."""
    url = urlsplit(origin)
    mapped = (config.connect_to or {}).get(url.hostname or "")
    address = urlsplit(f"//{mapped}") if mapped else url
    host, port = address.hostname or "", address.port or (443 if url.scheme == "https" else 80)
    if url.scheme == "http" or config.upstream_proxy == "none":  # Plain http stays on this machine.
        return Route(host, port, None)
    proxy = None
    if config.upstream_proxy:
        proxy = HttpProxy.from_url(config.upstream_proxy, "upstream_proxy")
    elif not environment.get(variable_of("HTTPS_PROXY", environment) or "", "").startswith("socks"):
        try:
            proxy = proxy_in_environment(environment, "https", host, port)
        except CpodError as error:
            raise CpodError(f"{error} {_WITHOUT_PROXY}") from None
    if proxy and (credentials := environment.get(CREDENTIALS_VARIABLE)):
        proxy = replace(proxy, credentials=credentials)
    return Route(host, port, proxy)


def find_route(config: Config, origin: str) -> Route:
    """Like `plan_route`, but tries the proxy first, and raises an error that says what is wrong with it.

    A proxy in the environment that turns out to be a cpod is left out: HTTPS_PROXY was set for the clients.
    """
    route = plan_route(config, origin, os.environ)
    if route.proxy is None:
        return route
    source = "upstream_proxy" if config.upstream_proxy else "https_proxy"
    try:
        status, is_cpod = _try_connect(route.proxy, route.authority)
    except (OSError, HTTPException, UnicodeError) as error:
        problem = f"The company proxy that {source} names does not answer ({type(error).__name__})."
        raise CompanyProxyError(f"{problem} {_WITHOUT_PROXY}") from None
    if is_cpod and config.upstream_proxy:
        raise CompanyProxyError("upstream_proxy names a cpod. It must be the company's proxy, or none.")
    if is_cpod:
        return replace(route, proxy=None)
    if status != HTTPStatus.OK:
        raise refusal_by_proxy(status)
    return route


def refusal_by_proxy(status: int) -> CompanyProxyError:
    if status == HTTPStatus.PROXY_AUTHENTICATION_REQUIRED:
        advice = f"Put a valid USER:PASSWORD in ${CREDENTIALS_VARIABLE}."
    else:
        advice = "It must allow CONNECT to the upstream and the login hosts."
    return CompanyProxyError(f"The company proxy answered {status}. {advice}")


def _try_connect(proxy: HttpProxy, authority: str) -> tuple[int, bool]:
    """Returns the status with which a proxy answers a CONNECT, and whether that proxy is a cpod."""
    with closing(HTTPConnection(proxy.host, proxy.port, timeout=_CONNECT_SECONDS)) as connection:
        connection.request("CONNECT", authority, headers={"Host": authority, **proxy.headers})
        with connection.getresponse() as reply:
            return reply.status, reply.getheader("Proxy-Agent") == PROXY_AGENT
