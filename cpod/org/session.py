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
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import requests
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from simple_salesforce.api import Salesforce
from simple_salesforce.exceptions import SalesforceError

from cpod.admin.context import AdminContext
from cpod.arguments import check_arguments
from cpod.auth import client_tokens
from cpod.errors import CpodError
from cpod.home import Home
from cpod.ids import short_id
from cpod.org.logins import Login, find_login
from cpod.org.transport import Transport
from cpod.salesforce.headers import CLIENT_TOKEN
from cpod.state.pinned_org import require_pinned_org
from cpod.stores.identity import DeploymentIdentity

TOKEN_VARIABLE = "CPOD_TOKEN"  # noqa: S105
_TOKEN = re.compile(r"[!-~]+")
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,254}")
# Salesforce's messages quote queries and values. These parts are known to hold names only.
_SAFE_TO_QUOTE = re.compile(r"No such column '\w+' on entity '\w+'|sObject type '\w+' is not supported")


class OrgError(CpodError):
    """Salesforce rejected a call, or the proxy in front of it refused it.

    `status` is the HTTP status and `code` the error code. The message quotes no query and no value. `fields`
    has what the error gives as the names of the fields at fault.
    """

    def __init__(self, status: int, body: Any) -> None:
        first = body[0] if isinstance(body, list) and body and isinstance(body[0], dict) else {}
        code, message = str(first.get("errorCode")), str(first.get("message"))
        self.status = status
        named = first.get("fields")
        self.fields = tuple(map(str, named)) if isinstance(named, list) else ()
        self.code = code if re.fullmatch(r"[A-Z_]{1,80}", code) else f"HTTP {status}"
        if self.code.startswith("CPOD_"):
            super().__init__(f"{message} ({self.code})")
        else:
            detail = "".join(f" {part}." for part in _SAFE_TO_QUOTE.findall(message)[:1])
            super().__init__(f"Salesforce refused the request: {self.code}.{detail}")

    @property
    def is_about_the_query(self) -> bool:
        """Whether Salesforce rejected a query as such, so that a job can go on to the next object."""
        return self.status == 400 and self.code != "INVALID_QUERY_LOCATOR"


class _BearerAuth:
    """A `requests` auth hook that puts the current access token on each request.

    It overrides the token that simple-salesforce remembers. When the session has expired, it logs in again
    and repeats the request once.
    """

    def __init__(self, login: Login, upstream: Transport) -> None:
        self._login = login
        self._upstream = upstream
        self._renewing = threading.Lock()
        self._token = login.token or self._log_in()
        if not _TOKEN.fullmatch(self._token):
            raise CpodError("The access token holds spaces or characters that no token has.")

    @property
    def token(self) -> str:
        return self._token

    def __call__(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        request.hooks["response"].append(partial(self._repeat_if_expired, self._add_token(request)))
        return request

    def _add_token(self, request: requests.PreparedRequest) -> str:
        token = self._token
        request.headers["Authorization"] = f"Bearer {token}"
        if "X-SFDC-Session" in request.headers:
            request.headers["X-SFDC-Session"] = token
        return token

    def _repeat_if_expired(
        self, sent_token: str, reply: requests.Response, **options: Any
    ) -> requests.Response:
        # Bulk API 1.0 reports an expired session with 400.
        is_bulk_1 = reply.status_code == 400 and b"InvalidSessionId" in reply.content
        if reply.status_code != 401 and not is_bulk_1:
            return reply
        with self._renewing:
            if self._token == sent_token:
                self._token = self._log_in()
        request = reply.request.copy()
        if not isinstance(request.body, bytes | str | None):
            return reply  # A stream cannot be sent twice.
        reply.close()
        self._add_token(request)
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
    """A logged-in connection to a home's org.

    The one that `connect` yields talks to Salesforce directly, and so sees tokens. The one that
    `through_proxy` yields sees and writes values. `client` is the simple-salesforce client, for whatever the
    methods here do not offer.
    """

    def __init__(
        self, home: Home, transport: Transport, bearer: _BearerAuth, client_token: str | None = None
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

    @property
    def access_token(self) -> str:
        """The session's current token, for a SOAP call, which has it in its body."""
        return self._bearer.token

    def get(self, path: str, **parameters: str) -> Any:
        """Returns a REST resource as parsed JSON. `path` is the part after the API version."""
        with _translate_errors():
            return self.client.restful(path, parameters)

    def send(self, method: str, path: str, **options: Any) -> requests.Response:
        """Sends a REST request and returns the raw reply. `options` are those of `requests`."""
        with _translate_errors():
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
        """Yields the records of a query, fetching a page at a time. `deleted` adds the recycle bin."""
        with _translate_errors():
            yield from self.client.query_all_iter(soql, include_deleted=deleted)

    @contextmanager
    def through_proxy(
        self, holder_key: X25519PrivateKey | None = None, *, on_new_page: Callable[[str], None] | None = None
    ) -> Iterator["Org"]:
        """Yields the same login through a private proxy in this process. `cpod serve` need not run.

        With `holder_key`, an operator's key for unlocking sealed policies, the job acts as that operator.
        Otherwise it presents the client token in $CPOD_TOKEN, if there is one. `on_new_page` is told the id
        of each key page that this proxy makes, before any of its keys is used.
        """
        from cpod.org.private_proxy import run_private_proxy  # The server is slow to import.

        credentials = {}
        if holder_key:
            token = secrets.token_hex(32)  # Other users of this machine can reach the port.
            credentials[token] = client_tokens.operator_credential(holder_key)
        elif (token := os.environ.get(TOKEN_VARIABLE, "").strip()) and not _TOKEN.fullmatch(token):
            raise CpodError(f"${TOKEN_VARIABLE} holds spaces or characters that no token has.")
        elif not token and self.home.config.require_token:
            raise CpodError(f"This home has require_token. Put a client token in ${TOKEN_VARIABLE}.")
        with run_private_proxy(self.home, credentials, on_new_page) as transport, _translate_errors():
            yield Org(self.home, transport, self._bearer, token)


@contextmanager
@check_arguments
def connect(home: Home | os.PathLike[str] | str, login: Login | None = None) -> Iterator[Org]:
    """Logs in to the org of a home, given as a `Home` or a path, and yields the connection.

    Without `login`, the CPOD_SF_ environment variables are used. A home serves one org, whose id it pins at
    the first login, so a session of any other org is refused.
    """
    home = home if isinstance(home, Home) else Home.open(home)
    config = home.config
    transport = Transport.to_upstream(config)
    try:
        org = Org(home, transport, _BearerAuth(login or find_login(config), transport))
        _require_pinned_org(home, org.client.session.get(f"{config.upstream}/services/oauth2/userinfo"))
        with _translate_errors():
            yield org
    finally:
        transport.close()


def checked_name(name: str) -> str:
    """Returns an object's or field's name if it is safe to write into a query or URL, else raises."""
    if not _NAME.fullmatch(name):
        raise CpodError("An API name has only letters, digits and underscores, as in Billing__c.")
    return name


def _require_pinned_org(home: Home, userinfo: requests.Response) -> None:
    if userinfo.status_code in (401, 403):
        raise CpodError("Salesforce does not accept the access token. It may have expired.")
    org_id = short_id(str(_json_object(userinfo).get("organization_id")))
    if org_id is None:
        raise CpodError(f"{home.config.upstream} named no org (HTTP {userinfo.status_code}). Check upstream.")
    deployment_key = DeploymentIdentity(home.path).registry().deployment_key
    with AdminContext.open(home) as context, context.catalog.write() as db:
        require_pinned_org(db, org_id, home.config.org_id, deployment_key)


def _json_object(reply: requests.Response) -> dict[str, Any]:
    try:
        answer = reply.json()
    except (ValueError, RecursionError):
        return {}
    return answer if isinstance(answer, dict) else {}


@contextmanager
def _translate_errors() -> Iterator[None]:
    """Replaces the client libraries' exceptions, whose text may quote a query or a value."""
    try:
        yield
    except SalesforceError as error:
        raise OrgError(error.status, error.content) from None
    except requests.RequestException as error:
        raise CpodError(f"Salesforce's reply was unusable ({type(error).__name__}).") from None
