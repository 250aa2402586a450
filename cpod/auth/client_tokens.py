"""Client tokens: the secrets by which applications identify themselves to a proxy.

A client token is random, and is stored nowhere. An X25519 key, its *recipient key*, is derived from it, and
the catalog has only a signed statement with the public half of that key.

The functions that write leave it to the caller to publish an epoch, so that running proxies notice.
"""

import hashlib
import re
import secrets
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, Literal

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from pydantic import SerializerFunctionWrapHandler, model_serializer
from sqlalchemy import Connection

from cpod.catalog import clients
from cpod.catalog.policies import PolicyState, list_policies
from cpod.crypto.access import public_key_hex
from cpod.errors import CpodError
from cpod.policy import Policy
from cpod.policy.customers import belongs_to
from cpod.state.lifecycle import state_at
from cpod.stores.cluster import StoreCluster
from cpod_keystore.protocol.statements import Hex32, Label, MalformedDocument, Statement, Time, now

TOKEN_PREFIX = "cpodt1_"  # noqa: S105
TOKEN_PATTERN = re.compile(TOKEN_PREFIX + "[0-9a-f]{64}")
MAX_CLIENTS = 100_000

# A client token is suspended while its customer's revocation can still be cancelled, and invalid if the
# deployment did not sign its statement.
ClientState = Literal["active", "suspended", "expired", "revoked", "invalid"]


class Client(Statement):
    """The deployment's signed statement of what a client token stands for."""

    type: Literal["cpod.client.v1"] = "cpod.client.v1"
    name: Label
    public_key: Hex32  # Of the client token's recipient key.
    attributes: dict[Label, Label]
    customer: Label | None = None
    # Whether the scope takes in other spellings of the customer. A statement without this was signed for the
    # one spelling, and an upgrade must not let its client token read more.
    any_spelling: bool = False
    certificate: Hex32 | None = None  # SHA-256 of the one client certificate that it works with.
    created_at: Time
    expires_at: Time | None = None
    revoked_at: Time | None = None
    # Set when its customer is revoked: the ids of that customer's policies. See `end_for_customer`.
    ends_with: tuple[Label, ...] | None = None

    @model_serializer(mode="wrap")
    def _omit_false_any_spelling(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        data: dict[str, Any] = serialize(self)
        if not self.any_spelling:
            data.pop("any_spelling", None)
        return data

    @property
    def id(self) -> str:
        return client_id_of(self.public_key)

    @property
    def revoked(self) -> bool:
        return self.revoked_at is not None

    @property
    def expired(self) -> bool:
        return self.expires_at is not None and now() >= self.expires_at

    def has_lost_customer(self, is_in_force: Callable[[str], bool]) -> bool:
        """Says whether its customer was revoked, and `is_in_force` is false for all those policies' ids."""
        return self.ends_with is not None and not any(map(is_in_force, self.ends_with))


@dataclass(frozen=True, slots=True)
class ClientCredential:
    """A client token or a JWT that a proxy has verified."""

    client: Client
    recipient_key: X25519PrivateKey = field(repr=False)
    is_operator: bool = False  # True for a job in an operator's own process, and never for a client token.


def operator_credential(recipient_key: X25519PrivateKey) -> ClientCredential:
    """Returns the credential with which an operator's own job calls its in-process proxy."""
    client = Client(
        name="(operator)", public_key=public_key_hex(recipient_key), attributes={}, created_at=now()
    )
    return ClientCredential(client, recipient_key, is_operator=True)


def new_token() -> str:
    return TOKEN_PREFIX + secrets.token_hex(32)


def recipient_key_of(token: str) -> X25519PrivateKey:
    """Derives a client token's recipient key, which identifies it and can unlock sealed policies."""
    seed = HKDF(hashes.SHA256(), 32, None, b"cpod client token holder key v1").derive(token.encode())
    return X25519PrivateKey.from_private_bytes(seed)


def client_id_of(public_key: str) -> str:
    """Returns the id of the client token that has this public key."""
    return hashlib.sha256(bytes.fromhex(public_key)).hexdigest()[:16]


def read_client(client_id: str, statement: str) -> Client | None:
    """Parses a stored statement without checking its signature. Returns None if it is damaged."""
    with suppress(MalformedDocument):
        if (client := Client.from_json(statement)).id == client_id:
            return client
    return None


def list_clients(db: Connection) -> list[Client]:
    """Returns the statement of every client token, oldest first, without checking signatures."""
    found = filter(None, (read_client(*row) for row in clients.list_statements(db).items()))
    return sorted(found, key=lambda client: (client.created_at, client.name))


def live_clients(db: Connection, deployment_key: str) -> list[Client]:
    """Returns the client tokens that work, or would after `cpod cancel`. Only these may be recipients."""
    return [
        client
        for client, state in list_clients_with_states(db, deployment_key)
        if state in ("active", "suspended")
    ]


def list_clients_with_states(db: Connection, deployment_key: str) -> list[tuple[Client, ClientState]]:
    """Returns the statement of every client token with its state now, oldest first."""
    policies, moment = list_policies(db), datetime.now(UTC)
    not_ended = {row.id for row in policies if not row.state.is_ended}
    active = {row.id for row in policies if state_at(row, moment) is PolicyState.ACTIVE}

    def state_of(client: Client) -> ClientState:
        if not client.is_signed_by(deployment_key):
            return "invalid"
        if client.revoked or client.has_lost_customer(not_ended.__contains__):
            return "revoked"
        if client.expired:
            return "expired"
        return "suspended" if client.has_lost_customer(active.__contains__) else "active"

    return [(client, state_of(client)) for client in list_clients(db)]


def create_client_token(
    db: Connection,
    cluster: StoreCluster,
    name: str,
    attributes: Mapping[str, str] | None = None,
    *,
    customer: str | None = None,
    expires_at: str | None = None,
    certificate: str | None = None,
) -> tuple[Client, str]:
    """Signs and stores a new statement. Returns it with the client token, which nothing can show again."""
    if len(clients.list_statements(db)) >= MAX_CLIENTS:
        raise CpodError(f"A deployment can have {MAX_CLIENTS:,} tokens. Hand out JWTs for short uses.")
    if any(client.name == name for client in live_clients(db, _deployment_key(cluster))):
        raise CpodError(f"A token named {name} is in use. Choose another name, or revoke it first.")
    token = new_token()
    client = Client(
        name=name,
        public_key=public_key_hex(recipient_key_of(token)),
        attributes=dict(attributes or {}),
        customer=customer,
        any_spelling=customer is not None,
        certificate=certificate,
        created_at=now(),
        expires_at=expires_at,
    )
    return _save(db, cluster, client), token


def revoke_client_tokens(db: Connection, cluster: StoreCluster, name_or_id: str) -> list[Client]:
    """Revokes every client token of that name or id, and returns them. Repeating it changes nothing."""
    named = [client for client in list_clients(db) if name_or_id in (client.name, client.id)]
    if not named:
        raise CpodError("No token has that name or id. `cpod token list` shows them.")
    return [
        client if client.revoked else _save(db, cluster, client.model_copy(update={"revoked_at": now()}))
        for client in named
    ]


def end_for_customer(db: Connection, cluster: StoreCluster, customer: str) -> list[Client]:
    """Ties the client tokens of a customer and its sub-accounts to the policies that are being revoked.

    They are refused while all of those policies are suspended or destroyed. So `cpod cancel` brings them
    back, and a later customer of the same name does not.
    """
    policies = list_policies(db)
    owners = {row.id: Policy.from_json(row.document).customer for row in policies}
    not_ended = {row.id for row in policies if not row.state.is_ended}

    def policies_of(scope: str) -> tuple[str, ...]:
        return tuple(policy_id for policy_id, owner in owners.items() if belongs_to(owner, scope))

    ended, deployment_key = [], _deployment_key(cluster)
    for client in list_clients(db):
        if client.revoked or not belongs_to(client.customer, customer):
            continue
        # Signing again must neither make an edited row valid, nor revive a client token of an earlier
        # customer of the same name.
        if client.is_signed_by(deployment_key) and not client.has_lost_customer(not_ended.__contains__):
            ends_with = policies_of(client.customer or customer) or policies_of(customer)
            ended.append(_save(db, cluster, client.model_copy(update={"ends_with": ends_with})))
    return ended


def copy_to_restored(old: Connection, new: Connection) -> None:
    """Gives a restored catalog the client tokens of the one that it replaces, with their revocations."""
    revoked = {client.id for client in list_clients(new) if client.revoked}
    for client in list_clients(old):
        if client.id not in revoked:
            clients.put_statement(new, client.id, client.to_json())


def _save(db: Connection, cluster: StoreCluster, client: Client) -> Client:
    signed = cluster.identity.sign(client)
    clients.put_statement(db, signed.id, signed.to_json())
    return signed


def _deployment_key(cluster: StoreCluster) -> str:
    return cluster.identity.registry().deployment_key
