"""Decides which hosts a command may reach only through cpod."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self
from urllib.parse import urlsplit

from cpod.company_proxy import covers, is_loopback

# The domains under which orgs are served. A host here that is not configured may be the same org by another
# name, so it goes to cpod too, which refuses it.
_SALESFORCE_DOMAINS = (
    "salesforce.com",
    "force.com",
    "cloudforce.com",
    "database.com",
    "site.com",
    "salesforce-sites.com",
    "salesforce-setup.com",
    "salesforce-communities.com",
    "visualforce.com",
    "salesforce.mil",
    "crmforce.mil",
    "sfcrmproducts.cn",
    "sfcrmapps.cn",
)
# Downloads, documentation and status pages, which serve no org.
_PUBLIC_SITES = r"(developer|help|trust|status|api\.status)\.salesforce\.com"
_LOOPBACK = ("localhost", "127.0.0.1", "::1")


@dataclass(frozen=True, slots=True)
class GuardedHosts:
    """Salesforce's domains and the configured hosts. On this machine only the configured ports count."""

    names: tuple[str, ...]
    local_ports: tuple[int, ...]
    plain_origin: str | None = (
        None  # An upstream on this machine that has no TLS, as `cpod sandbox` has none.
    )

    @classmethod
    def of_origins(cls, origins: Iterable[str]) -> Self:
        urls = [urlsplit(origin) for origin in origins]
        local = [url for url in urls if is_loopback(url.hostname or "")]
        return cls(
            tuple(url.hostname or "" for url in urls if url not in local),
            tuple(url.port or (443 if url.scheme == "https" else 80) for url in local),
            next((url.geturl() for url in local if url.scheme == "http"), None),
        )

    def with_address(self, host: str, port: int) -> Self:
        if is_loopback(host):
            return replace(self, local_ports=(*self.local_ports, port))
        return replace(self, names=(*self.names, host))

    @property
    def pattern(self) -> str:
        """A regular expression for HOST:PORT in lower case, which means the same in Python and JavaScript."""
        domains = "|".join(map(re.escape, _SALESFORCE_DOMAINS))
        remote = "|".join([rf"(.*\.)?({domains})", *map(re.escape, self.names)])
        local = [rf"(localhost|127\.[0-9.]+|::1):{port}" for port in self.local_ports]
        return "^(" + "|".join([rf"(?!{_PUBLIC_SITES}:)({remote})\.?:[0-9]+", *local]) + ")$"

    def includes(self, host: str, port: int) -> bool:
        return re.match(self.pattern, f"{host.lower()}:{port}") is not None

    def may_be_meant_by(self, entry: str) -> bool:
        """Whether some client could take this entry of NO_PROXY to mean a guarded host.

        Clients disagree. Some match any end of a name, even part of a label, and some expand a `*` anywhere.
        """
        name = re.sub(r"(?<!:):[0-9]+$", "", entry.lower()).strip("[].")
        ending = name.rpartition("*")[2].lstrip(".")
        hosts = [*self.names, *_SALESFORCE_DOMAINS, *(_LOOPBACK if self.local_ports else ())]
        if not ending and re.match(r"[0-9]+\.", name):  # As in 10.*, which can only mean addresses.
            return any(host.startswith(name.partition("*")[0]) for host in hosts)
        return self.includes(ending, 443) or any(
            host.endswith(ending) or covers(name, host, 0) for host in hosts
        )
