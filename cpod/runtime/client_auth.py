"""A proxy's check of client tokens and their JWTs. What it remembers lasts for one epoch."""

import asyncio
import hashlib
import math
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from cpod.auth import client_tokens, jwt
from cpod.auth.client_tokens import Client, ClientCredential
from cpod.caching import SingleFlight, trim_cache
from cpod.catalog import clients as rows
from cpod.catalog.aio import ThreadedCatalog
from cpod.errors import Refusal, Unavailable
from cpod.state.snapshot import PolicySnapshot
from cpod_keystore.protocol.statements import seconds_of

_REMEMBERED = 20_000
_SWEEP_SECONDS = 60


@dataclass(frozen=True, slots=True)
class _Checked:
    presented: ClientCredential
    expires: float  # In Unix time.


@dataclass(slots=True)
class _Known:
    epoch: int
    statements: dict[str, str]
    checked: dict[bytes, _Checked] = field(default_factory=dict)  # By the credential's hash.


class ClientAuthenticator:
    def __init__(
        self, catalog: ThreadedCatalog, deployment_key: str, own: Mapping[str, ClientCredential] | None = None
    ) -> None:
        """`own` has credentials that only this process knows."""
        self._catalog = catalog
        self._deployment_key = deployment_key
        self._own = {_hash(text): presented for text, presented in (own or {}).items()}
        self._known = _Known(-1, {})
        self._loading: SingleFlight[int, dict[str, str]] = SingleFlight()

    async def authenticate(
        self, credential: str, view: PolicySnapshot, certificate: bytes | None
    ) -> ClientCredential:
        """`certificate` is the one whose key the client proved to have, in DER."""
        name = _hash(credential)
        if own := self._own.get(name):
            return own
        known = await self._known_at(view.epoch)
        if (checked := known.checked.get(name)) is None:
            checked = known.checked[name] = await self._verify(credential, known)
            trim_cache(known.checked, _REMEMBERED)
        if time.time() >= checked.expires:
            raise _expired()
        client = checked.presented.client
        if client.has_lost_customer(lambda policy_id: _is_open(view, policy_id)):
            raise _refused("REVOKED", "The customer of this client token has been revoked.")
        if client.certificate and client.certificate != hashlib.sha256(certificate or b"").hexdigest():
            raise _refused("WRONG_DEVICE", "This client token works only with its own client certificate.")
        return checked.presented

    async def issue_jwt(self, presented: ClientCredential, seconds: int) -> tuple[str, int]:
        """The JWT and the seconds that it lasts, which the token's own expiry may shorten."""
        start = int(time.time())
        expires = int(min(start + seconds, _expiry(presented.client)))
        hour = jwt.hour_of(expires)
        keys = await self._catalog.read(rows.list_jwt_keys)
        if hour not in keys:
            keys = await self._catalog.write(rows.add_jwt_key, hour, jwt.new_secret())
        return jwt.issue_jwt(
            keys[hour], presented.client.id, presented.recipient_key, expires
        ), expires - start

    async def drop_expired_jwt_keys(self) -> None:
        """An expired JWT, found in some log, must not yield a holder key to a later thief of the catalog."""
        hour = jwt.hour_of(time.time())
        if any(each < hour for each in await self._catalog.read(rows.list_jwt_keys)):
            await self._catalog.write(rows.drop_jwt_keys, hour)

    async def drop_expired_jwt_keys_forever(self) -> None:
        while True:
            with suppress(Unavailable):
                await self.drop_expired_jwt_keys()
            await asyncio.sleep(_SWEEP_SECONDS)

    async def _known_at(self, epoch: int) -> _Known:
        if self._known.epoch < epoch:
            statements = await self._loading.run(epoch, lambda: self._catalog.read(rows.list_statements))
            if self._known.epoch < epoch:
                self._known = _Known(epoch, statements)
        return self._known

    async def _verify(self, credential: str, known: _Known) -> _Checked:
        if client_tokens.TOKEN_PATTERN.fullmatch(credential):
            holder_key, expires = client_tokens.recipient_key_of(credential), math.inf
        else:
            holder_key, expires = await self._open_jwt(credential)
        public_key = client_tokens.public_key_of(holder_key)
        client_id = client_tokens.client_id_of(public_key)
        client = client_tokens.read_client(client_id, known.statements.get(client_id, ""))
        if not (client and client.public_key == public_key and client.is_signed_by(self._deployment_key)):
            raise invalid_token_refusal()
        if client.revoked:
            raise _refused("REVOKED", "This client token has been revoked. Ask the operator for a new one.")
        return _Checked(ClientCredential(client, holder_key), min(expires, _expiry(client)))

    async def _open_jwt(self, text: str) -> tuple[X25519PrivateKey, float]:
        try:
            expires = jwt.unverified_expiry(text)
            if time.time() >= expires:
                raise _expired()
            secret = (await self._catalog.read(rows.list_jwt_keys)).get(jwt.hour_of(expires))
            if secret is None:
                raise invalid_token_refusal()
            return jwt.recipient_key_in(text, secret), expires
        except jwt.BadJwt:
            raise invalid_token_refusal() from None


def invalid_token_refusal() -> Refusal:
    return _refused("INVALID", "The client token or JWT is not one of this cpod's. Was it copied whole?")


def _expired() -> Refusal:
    return _refused("EXPIRED", "The client token or JWT has expired. Get a new one.")


def _refused(cause: str, message: str) -> Refusal:
    # On 401, clients would log in to Salesforce again and again.
    return Refusal(f"CPOD_TOKEN_{cause}", message, status=403)


def _expiry(client: Client) -> float:
    return seconds_of(client.expires_at) if client.expires_at else math.inf


def _is_open(view: PolicySnapshot, policy_id: str) -> bool:
    entry = view.by_id.get(policy_id)
    return entry is not None and not (entry.is_ended or entry.is_suspended)


def _hash(credential: str) -> bytes:
    return hashlib.sha256(credential.encode(errors="replace")).digest()
