"""The company proxy: the HTTP proxy through which a network lets connections out.

`cpod run` and `cpod env` point the proxy variables at cpod, and keep their earlier values under other names.
This module reads those, so that cpod never takes itself for the company proxy.
"""

import base64
import ipaddress
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import unquote, urlsplit

from cpod.errors import CpodError

OWN_PROXY_VARIABLE = "CPOD_PROXY"  # The URL that `cpod run` or `cpod env` put in the proxy variables.
KEPT_PREFIX = "CPOD_OUTER_"
CREDENTIALS_VARIABLE = "CPOD_UPSTREAM_PROXY_CREDENTIALS"
# For each setting, the variables that give it. The first that has a value wins, as in curl and Python.
SETTINGS = {
    "HTTPS_PROXY": ("https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"),
    "HTTP_PROXY": ("http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"),
    "NO_PROXY": ("no_proxy", "NO_PROXY"),
}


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
