"""A logged-in simple-salesforce client for a home's org.

    with connect(home, login) as org:       # Sees what Salesforce stores: tokens.
        org.query("SELECT …")
        org.client.Contact.describe()
        with org.through_proxy() as clear:  # Sees and writes values, under every rule of the proxy.
            clear.query("SELECT …")

An expired session is renewed and the request repeated. Salesforce's errors leave the blocks as `OrgError`.
"""

import os
import re
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import requests
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from simple_salesforce.api import Salesforce
from simple_salesforce.exceptions import SalesforceError

from cpod.admin.context import AdminContext
from cpod.auth import client_tokens
from cpod.catalog import records
from cpod.errors import CpodError
from cpod.home import Home
from cpod.ids import short_id
from cpod.org.logins import Login, find_login
from cpod.org.transport import Transport
from cpod.salesforce.headers import CLIENT_TOKEN
from cpod.tls import upstream_context

TOKEN_VARIABLE = "CPOD_TOKEN"  # noqa: S105
_TOKEN = re.compile(r"[!-~]+")
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,254}")
# Salesforce's messages quote queries and values. These parts are known to hold names only.
_HARMLESS = re.compile(r"No such column '\w+' on entity '\w+'|sObject type '\w+' is not supported")


class OrgError(CpodError):
    """Salesforce, or the proxy in front of it, refused a call."""

    def __init__(self, status: int, body: Any) -> None:
        first = body[0] if isinstance(body, list) and body and isinstance(body[0], dict) else {}
        code, message = str(first.get("errorCode")), str(first.get("message"))
        self.status = status
        self.code = code if re.fullmatch(r"[A-Z_]{1,80}", code) else f"HTTP {status}"
        if self.code.startswith("CPOD_"):
            super().__init__(f"{message} ({self.code})")
        else:
            detail = "".join(f" {part}." for part in _HARMLESS.findall(message)[:1])
            super().__init__(f"Salesforce refused the request: {self.code}.{detail}")


class _Bearer:
    """Puts the current access token on each request, whatever token the client library remembers."""

    def __init__(self, login: Login, upstream: Transport) -> None:
        self._login = login
        self._upstream = upstream
        self._renewing = threading.Lock()
        self._token = login.token or self._log_in()
        if not _TOKEN.fullmatch(self._token):
            raise CpodError("The access token holds spaces or characters that no token has.")

    def __call__(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        request.hooks["response"].append(partial(self._repeat_if_expired, self._authorise(request)))
        return request

    def _authorise(self, request: requests.PreparedRequest) -> str:
        token = self._token
        request.headers["Authorization"] = f"Bearer {token}"
        if "X-SFDC-Session" in request.headers:
            request.headers["X-SFDC-Session"] = token
        return token

    def _repeat_if_expired(self, used: str, reply: requests.Response, **options: Any) -> requests.Response:
        is_bulk_1 = reply.status_code == 400 and b"InvalidSessionId" in reply.content
        if reply.status_code != 401 and not is_bulk_1:
            return reply
        with self._renewing:
            if self._token == used:
                self._token = self._log_in()
        request = reply.request.copy()
        if not isinstance(request.body, bytes | str | None):
            return reply  # A stream cannot be sent twice.
        reply.close()
        self._authorise(request)
        return reply.connection.send(request, **options)

    def _log_in(self) -> str:
        if self._login.grant is None:
            raise CpodError("The access token has expired. Get a new one, or use a login that can renew.")
        url = f"{self._upstream.origin}/services/oauth2/token"
        reply = self._upstream.new_session().post(url, self._login.grant(), allow_redirects=False)
        answer = _json_object(reply)
        if not isinstance(token := answer.get("access_token"), str) or not _TOKEN.fullmatch(token):
            cause = answer.get("error_description") or f"HTTP {reply.status_code}"
            raise CpodError(f"Salesforce refused the login: {str(cause)[:200]}. Check the CPOD_SF_ settings.")
        return token


class Org:
    def __init__(
        self, home: Home, transport: Transport, bearer: _Bearer, client_token: str | None = None
    ) -> None:
        self.home = home
        self._bearer = bearer
        http = transport.new_session()
        http.auth = bearer
        if client_token:
            http.headers[CLIENT_TOKEN] = client_token
        self.client = Salesforce(
            instance=transport.origin.partition("://")[2], session_id="", session=http, object_pairs_hook=None
        )

    def get(self, path: str, **parameters: str) -> Any:
        """A REST resource. `path` follows the API version."""
        with _plain_errors():
            return self.client.restful(path, parameters)

    def send(self, method: str, path: str, **options: Any) -> requests.Response:
        """For bodies and replies that are not JSON. `options` are those of `requests`."""
        with _plain_errors():
            reply = self.client.session.request(
                method, self.client.base_url + path, allow_redirects=False, **options
            )
        if reply.status_code >= 300:
            try:
                body = reply.json()
            except (ValueError, RecursionError):
                body = None
            raise OrgError(reply.status_code, body)
        return reply

    def query(self, soql: str, *, deleted: bool = False) -> Iterator[dict[str, Any]]:
        """Every record, fetched a page at a time. `deleted` adds the recycle bin."""
        with _plain_errors():
            yield from self.client.query_all_iter(soql, include_deleted=deleted)

    @contextmanager
    def through_proxy(self, holder_key: X25519PrivateKey | None = None) -> Iterator["Org"]:
        """The same login through a private proxy in this process. `cpod serve` need not be running.

        The job acts as the operator whose `holder_key` is given, else with any client token in $CPOD_TOKEN.
        """
        from cpod.org.private_proxy import run_private_proxy  # The server is slow to import.

        own = {}
        if holder_key:
            token = secrets.token_hex(32)  # Other users of this machine can reach the port.
            own[token] = client_tokens.operator_credential(holder_key)
        elif (token := os.environ.get(TOKEN_VARIABLE, "").strip()) and not _TOKEN.fullmatch(token):
            raise CpodError(f"${TOKEN_VARIABLE} holds spaces or characters that no token has.")
        elif not token and self.home.config.require_token:
            raise CpodError(f"This home has require_token. Put a client token in ${TOKEN_VARIABLE}.")
        with run_private_proxy(self.home, own) as transport, _plain_errors():
            yield Org(self.home, transport, self._bearer, token)


@contextmanager
def connect(home: Home, login: Login | None = None) -> Iterator[Org]:
    """Logs in at the upstream, and refuses a session of any org but the pinned one."""
    config = home.config
    transport = Transport(config.upstream, upstream_context(config), config.connect_to)
    try:
        org = Org(home, transport, _Bearer(login or find_login(config), transport))
        _check_org(home, org.client.session.get(f"{config.upstream}/services/oauth2/userinfo"))
        with _plain_errors():
            yield org
    finally:
        transport.close()


def checked_name(name: str) -> str:
    """An object's or field's name that is safe to write into a query or URL."""
    if not _NAME.fullmatch(name):
        raise CpodError("An API name has only letters, digits and underscores, as in Billing__c.")
    return name


def _check_org(home: Home, userinfo: requests.Response) -> None:
    if userinfo.status_code in (401, 403):
        raise CpodError("Salesforce does not accept the access token. It may have expired.")
    org_id = short_id(str(_json_object(userinfo).get("organization_id")))
    if org_id is None:
        raise CpodError(f"{home.config.upstream} named no org (HTTP {userinfo.status_code}). Check upstream.")
    configured = short_id(home.config.org_id or "") or org_id
    with AdminContext.open(home) as context, context.catalog.write() as db:
        pinned = records.pin_org(db, configured)
    if {pinned, configured} != {org_id}:
        wanted = pinned if pinned != org_id else configured
        raise CpodError(f"This login is for org {org_id}, but this home serves org {wanted}.")


def _json_object(reply: requests.Response) -> dict[str, Any]:
    try:
        answer = reply.json()
    except (ValueError, RecursionError):
        return {}
    return answer if isinstance(answer, dict) else {}


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except SalesforceError as error:
        raise OrgError(error.status, error.content) from None
    except requests.RequestException as error:
        raise CpodError(f"Salesforce's reply was unusable ({type(error).__name__}).") from None
