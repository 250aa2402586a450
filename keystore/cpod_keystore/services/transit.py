"""The Transit engine of OpenBao or Vault, at `transit:https://HOST:PORT/MOUNT`.

Transit keeps nothing about a deleted key, and has no tags. So a record is the name of another key, which
encrypts nothing: NAME-destroyed, or NAME-note-NUMBER.
"""

import base64
import os
import re
from pathlib import Path
from typing import Any

import requests
from hvac.adapters import RawAdapter

from cpod_keystore.key_service import (
    REQUEST_SECONDS,
    Busy,
    KeyState,
    ServiceError,
    Unreachable,
    checked_url,
    split_options,
)
from cpod_keystore.protocol.statements import Json
from cpod_keystore.protocol.store import StoreError

_VARIABLES = ("BAO_TOKEN", "VAULT_TOKEN")
_TOKEN = re.compile(r"[!-~]{1,8192}")
_MOUNT = re.compile(r"(/[A-Za-z0-9_][A-Za-z0-9_.-]*)+/?")

# A node that is behind, a rate limit, a fault, and a node that is sealed or is changing its leader.
_PASSING = {412, 429, 500, 502, 503}
_ADVICE = {
    307: "Give the address of the active node",
    403: "The token has expired, or its policy lacks this path",
    404: "Check the mount's path",
    503: "It may be sealed",
}


class Service:
    """A `KeyService` whose references are the keys' names."""

    def __init__(self, location: str) -> None:
        where, options = split_options(location, ("token-file", "ca", "namespace"))
        url = checked_url(where)
        if not _MOUNT.fullmatch(url.path):
            raise StoreError("a Transit URL ends in the engine's mount, as in https://HOST:8200/transit")
        if not all(Path(options[name]).is_absolute() for name in options.keys() & {"token-file", "ca"}):
            raise StoreError("token-file and ca are absolute paths")
        self._mount, self._token_file = url.path.rstrip("/"), options.get("token-file")
        session = requests.Session()
        session.trust_env = url.scheme == "https"  # Without TLS, a web proxy would see the token.
        session.verify = options.get("ca", True)
        self._adapter = RawAdapter(
            f"{url.scheme}://{url.netloc}",
            session=session,
            verify=session.verify,
            namespace=options.get("namespace"),
            timeout=REQUEST_SECONDS,
            allow_redirects=False,  # The token would follow a redirect to any host.
        )

    def create(self, name: str) -> str:
        self._make(name)
        key = self._read(name)
        if key is None:
            raise Busy("its key service does not show the key that it has just made")
        if _can_be_exported(key):
            raise ServiceError("its key service would let the fragment's key be read out")
        return name

    def encrypt(self, reference: str, secret: bytes) -> bytes:
        answer = self._request("POST", f"encrypt/{reference}", plaintext=base64.b64encode(secret).decode())
        return str(answer["ciphertext"]).encode()

    def decrypt(self, reference: str, ciphertext: bytes) -> bytes:
        answer = self._request("POST", f"decrypt/{reference}", ciphertext=ciphertext.decode())
        return base64.b64decode(answer["plaintext"])

    def state(self, name: str, reference: str | None) -> KeyState:
        if self._read(name):
            return KeyState.ALIVE
        return KeyState.DESTROYED if self._read(f"{name}-destroyed") else KeyState.ABSENT

    def destroy(self, name: str, reference: str | None) -> None:
        if key := self._read(name):
            if _can_be_exported(key):  # Someone may have a copy of it, so its deletion shows nothing.
                self._delete(f"{name}-destroyed")
            else:
                self._make(f"{name}-destroyed")  # First, so that no crash leaves a deletion unrecorded.
            self._delete(name)

    def discard(self, name: str) -> None:
        for each in (name, *self._names(f"{name}-")):
            self._delete(each)

    def write_note(self, name: str, number: int) -> None:
        self._make(f"{name}-note-{number}")

    def read_note(self, name: str) -> int:
        numbers = (each.rpartition("-")[2] for each in self._names(f"{name}-note-"))
        return max((int(number) for number in numbers if number.isdecimal()), default=0)

    def _make(self, name: str) -> None:
        self._request("POST", f"keys/{name}", type="aes256-gcm96")

    def _read(self, name: str) -> Json | None:
        return self._request("GET", f"keys/{name}") or None

    def _names(self, prefix: str) -> list[str]:
        names = self._request("GET", "keys?list=true").get("keys", ())
        return [name for name in names if name.startswith(prefix)]

    def _delete(self, name: str) -> None:
        if key := self._read(name):
            if key.get("soft_deleted"):  # OpenBao's soft deletion can be undone, and blocks other changes.
                self._request("POST", f"keys/{name}/soft-delete-restore")
            self._request("POST", f"keys/{name}/config", deletion_allowed=True)
            self._request("DELETE", f"keys/{name}")

    def _request(self, method: str, path: str, **body: object) -> Json:
        """The answer's data, which is empty for a key that does not exist."""
        try:
            reply = self._adapter.request(
                method,
                f"/v1{self._mount}/{path}",
                headers={"X-Vault-Token": self._token()},
                json=body or None,
                raise_exception=False,
            )
        except OSError as error:
            raise Unreachable(f"its key service cannot be reached ({type(error).__name__})") from None
        status, answer = reply.status_code, _json_of(reply)
        # A wrong mount is a 404 too, but has a message.
        if status == 204 or (method == "GET" and status == 404 and answer == {"errors": []}):
            return {}
        if status == 200 and isinstance(answer, dict):
            return dict(answer.get("data") or {})
        # The service's own text is left out, since a gateway's could repeat the request.
        advice = f". {_ADVICE[status]}" if status in _ADVICE else ""
        raise (Busy if status in _PASSING else ServiceError)(
            f"its key service answered {status} to {method} {self._mount}/{path.partition('/')[0]}{advice}"
        )

    def _token(self) -> str:
        """It is read for each request, so that an agent can replace it."""
        if self._token_file:
            try:
                with Path(self._token_file).open(errors="replace") as file:
                    token = file.read(16384).strip()
            except OSError as error:
                raise ServiceError(f"its token-file cannot be read ({error.strerror})") from None
        else:
            token = next(filter(None, map(os.environ.get, _VARIABLES)), "").strip()
        if not _TOKEN.fullmatch(token):
            source = "its token-file" if self._token_file else " or ".join(_VARIABLES)
            raise ServiceError(f"its key service needs a token in {source}")
        return token


def _can_be_exported(key: Json) -> bool:
    """Neither of these settings can be turned off again, so they tell the key's whole history."""
    return bool(key["exportable"] or key["allow_plaintext_backup"] or key.get("imported_key"))


def _json_of(reply: requests.Response) -> Any:
    try:
        return reply.json()
    except ValueError:
        return None
