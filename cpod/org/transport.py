"""Carries `requests` traffic to one origin and no other, trusting only the given TLS context."""

import ssl
from typing import Any, Self
from urllib.parse import urlsplit

import requests
from requests.adapters import HTTPAdapter

from cpod.company_proxy import Route, find_route
from cpod.config import Config
from cpod.errors import CpodError, Unavailable
from cpod.tls import upstream_context

_TIMEOUT = (15, 660)  # Seconds to connect, and to wait for data.


class Transport(HTTPAdapter):
    """A `requests` adapter that talks to one origin and refuses every other.

    A redirect or a URL in a reply therefore cannot carry the access token to another host. Whatever the
    route, the certificate is checked against the origin's name.
    """

    def __init__(self, origin: str, context: ssl.SSLContext, route: Route | None = None) -> None:
        super().__init__()
        self.origin = origin
        self._url = urlsplit(origin)
        self._context = context
        self._route = route
        self._proxy = route.proxy if route else None

    @classmethod
    def to_upstream(cls, config: Config) -> Self:
        """Returns the transport to Salesforce, through the company proxy if there is one."""
        return cls(config.upstream, upstream_context(config), find_route(config, config.upstream))

    def new_session(self) -> requests.Session:
        """Returns a session that sends all its requests through this transport."""
        session = requests.Session()
        session.trust_env = False  # No proxy, CA bundle or .netrc that the config does not name.
        for scheme in ("http://", "https://"):
            session.mount(scheme, self)
        return session

    def send(self, request: requests.PreparedRequest, *_: Any, **options: Any) -> requests.Response:
        if urlsplit(request.url or "").netloc != self._url.netloc:
            raise CpodError(f"A request was directed away from {self.origin}, and cpod did not send it.")
        # simple-salesforce always writes https, also for a sandbox on this machine.
        request.url = self.origin + request.path_url
        request.headers["Host"] = self._url.netloc
        try:
            proxies = {"https": self._proxy.url} if self._proxy else None
            timeout = options.get("timeout") or _TIMEOUT
            reply = super().send(request, stream=True, timeout=timeout, proxies=proxies)
            if not options.get("stream"):
                _ = reply.content  # type: ignore[assignment]
        # The exceptions' own text would quote the URL.
        except requests.exceptions.SSLError:
            raise CpodError(
                f"The TLS certificate of {self.origin} could not be verified. Check upstream_ca in cpod.yaml."
            ) from None
        except requests.RequestException as error:
            raise Unavailable(f"{self.origin} gave no usable answer ({type(error).__name__}).") from None
        return reply

    def build_connection_pool_key_attributes(self, *arguments: Any, **options: Any) -> Any:
        target, _ = super().build_connection_pool_key_attributes(*arguments, **options)
        if self._route:
            target.update({"host": self._route.host, "port": self._route.port})
        if self._url.scheme == "http":
            return target, {}
        return target, {"ssl_context": self._context, "server_hostname": self._url.hostname}

    def proxy_headers(self, proxy: str) -> dict[str, str]:
        return self._proxy.headers if self._proxy else {}

    def cert_verify(self, *_: Any, **__: Any) -> None:
        """Does nothing: the TLS context verifies, and the inherited method would add public roots."""
