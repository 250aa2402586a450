"""The recipients of a sealed policy: the operators and client tokens that can unlock its KEK.

Each generation of a sealed policy's KEK is locked with an *access key*. The generation's recipient list has
that key wrapped once for each recipient's public key.

The list carries a MAC under the access key, and not the deployment's signature, since whoever has the home
can make one of those. So a list that was read without the access key is only a hint.
"""

import hmac
import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Literal, Self

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from pydantic import Field
from sqlalchemy import Connection

from cpod.auth.operators import current_roster
from cpod.catalog import sealed
from cpod.crypto.access import AccessKey, WrongKey, public_key_hex
from cpod.crypto.kek import InvalidWrap, Kek, LockedKek
from cpod.errors import CpodError
from cpod.policy import Policy
from cpod.stores.cluster import Manifest, StoreCluster
from cpod_keystore.protocol.statements import Document, Hex32, Label, MalformedDocument

MAX_RECIPIENTS = 10_000


class NotARecipient(CpodError):
    """The work needs a sealed policy's access key, and has no recipient key that unwraps it."""


class Recipient(Document):
    """An operator or a client token, named by the public half of its recipient key."""

    kind: Literal["operator", "token"]
    name: Label
    public_key: Hex32

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"


class Grant(Document):
    """The access key, wrapped for one recipient."""

    holder: Recipient
    wrapped: Annotated[str, Field(pattern=r"^[0-9a-f]{160}$")]


class RecipientList(Document):
    """Who can unlock one generation of a sealed policy, and under which read rules."""

    type: Literal["cpod/holders/v1"] = "cpod/holders/v1"
    manifest: Hex32  # The digest of the generation's manifest.
    rules: str  # What `read_rules_of` gave when an operator last agreed to them.
    grants: tuple[Grant, ...] = ()
    former: tuple[Recipient, ...] = ()  # Removed, but they have had this access key, so a rotation is due.
    unseal: bool = False  # The next generation is to have no access key.
    successor: Hex32 | None = None  # Unused. Lists of format version 1 may have it, under their MAC.
    mac: Hex32 = "0" * 64

    @property
    def recipients(self) -> list[Recipient]:
        return [grant.holder for grant in self.grants]

    @property
    def wants_rotation(self) -> bool:
        """Whether the list asks for a new generation: to shut out former recipients, or to unseal."""
        return bool(self.former) or self.unseal

    def with_mac(self, key: AccessKey) -> Self:
        return self.model_copy(update={"mac": key.mac(self._message())})

    def has_valid_mac(self, key: AccessKey) -> bool:
        return hmac.compare_digest(self.mac, key.mac(self._message()))

    def _message(self) -> bytes:
        return self.model_copy(update={"mac": ""}).to_json().encode()


@dataclass(frozen=True, slots=True)
class UnwrappedAccessKey:
    """An access key in the clear, with a recipient list whose MAC it has verified or made.

    Only this class changes a list, since every change needs a new MAC.
    """

    key: AccessKey
    recipient_list: RecipientList

    @classmethod
    def for_new_generation(
        cls, key: AccessKey, manifest: Manifest, rules: str, recipients: Iterable[Recipient]
    ) -> "UnwrappedAccessKey":
        """Makes the first list of a generation."""
        return cls(key, RecipientList(manifest=manifest.digest(), rules=rules)).with_recipients(recipients)

    def with_recipients(self, recipients: Iterable[Recipient]) -> "UnwrappedAccessKey":
        """Returns a copy whose list has exactly these recipients. Any others become former ones."""
        wanted = dict.fromkeys(recipients)
        before = {grant.holder: grant for grant in self.recipient_list.grants}
        if len(wanted) > MAX_RECIPIENTS:
            raise CpodError(
                f"A sealed policy can have {MAX_RECIPIENTS:,} recipients. Hand out JWTs for short uses."
            )
        staying = {recipient.public_key for recipient in wanted}
        former = [recipient for recipient in before if recipient.public_key not in staying]
        grants = tuple(before.get(recipient) or self._grant(recipient) for recipient in wanted)
        return self.with_changes(grants=grants, former=(*self.recipient_list.former, *former))

    def with_changes(self, **changes: object) -> "UnwrappedAccessKey":
        """Returns a copy with these fields of the list changed, and a new MAC."""
        return UnwrappedAccessKey(self.key, self.recipient_list.model_copy(update=changes).with_mac(self.key))

    def save(self, db: Connection, manifest: Manifest) -> None:
        sealed.put_recipient_list(db, manifest.key_id, self.recipient_list.to_json())

    def unlock(self, kek: Kek | LockedKek) -> Kek:
        """Unlocks a KEK from the stores. It raises unless that KEK was locked with this access key."""
        with suppress(InvalidWrap):
            if isinstance(kek, LockedKek):
                return kek.unlock(self.key)
        raise CpodError("The catalog's access key does not fit the stores' fragments. Restore the catalog.")

    def _grant(self, recipient: Recipient) -> Grant:
        try:
            return Grant(holder=recipient, wrapped=self.key.wrap_for(recipient.public_key).hex())
        except ValueError:
            raise CpodError(f"The public key of {recipient} is not a usable one. Remove it.") from None


def read_rules_of(policy: Policy) -> str:
    """Returns, as JSON, all that decides who may read a policy.

    An operator must agree to any change of it. The policy's other settings can change without one.
    """
    read = policy.access.model_dump(mode="json")["read"]
    return json.dumps({"customer": policy.customer, "read": read}, sort_keys=True)


def read_unverified_list(db: Connection, key_id: str) -> RecipientList | None:
    """Returns a generation's list without checking its MAC, or None if it is missing or damaged."""
    try:
        return RecipientList.from_json(sealed.get_recipient_list(db, key_id) or "")
    except MalformedDocument:
        return None


def wants_rotation(db: Connection, key_id: str) -> bool:
    """Says whether a generation's unverified list asks for a rotation."""
    recipient_list = read_unverified_list(db, key_id)
    return recipient_list is not None and recipient_list.wants_rotation


def unwrap_access_key(
    recipient_list: RecipientList | None, manifest: Manifest, recipient_key: X25519PrivateKey | None
) -> UnwrappedAccessKey:
    """Unwraps the access key with one recipient's key, and verifies the list. Raises NotARecipient."""
    name = manifest.policy
    if recipient_key is None or manifest.access_key is None:
        raise NotARecipient(f"Policy {name} is sealed, so this waits for an operator who holds its key.")
    damaged = f"The list of recipients of policy {name} is damaged or was edited. Restore the catalog."
    if recipient_list is None or recipient_list.manifest != manifest.digest():
        raise NotARecipient(damaged)
    public_key = public_key_hex(recipient_key)
    grant = next((grant for grant in recipient_list.grants if grant.holder.public_key == public_key), None)
    if grant is None:
        operators = ", ".join(
            recipient.name for recipient in recipient_list.recipients if recipient.kind == "operator"
        )
        raise NotARecipient(f"This credential does not hold the key of policy {name}. These do: {operators}.")
    try:
        key = AccessKey.unwrap(manifest.access_key, bytes.fromhex(grant.wrapped), recipient_key)
    except WrongKey:
        raise NotARecipient(damaged) from None
    if not recipient_list.has_valid_mac(key):
        raise NotARecipient(damaged)
    return UnwrappedAccessKey(key, recipient_list)


def load_access_key(
    db: Connection, manifest: Manifest, recipient_key: X25519PrivateKey | None
) -> UnwrappedAccessKey:
    """Reads a generation's list, and unwraps its access key as `unwrap_access_key` does."""
    return unwrap_access_key(read_unverified_list(db, manifest.key_id), manifest, recipient_key)


def acquire_unlocked(
    db: Connection,
    cluster: StoreCluster,
    manifest: Manifest,
    recipient_key: X25519PrivateKey | None,
    lease: tuple[str, float],
) -> Kek:
    """Leases a KEK for a command, and unlocks it if its policy is sealed. It blocks.

    `lease` is the lease's id and its seconds, as for `StoreCluster.acquire`. Call this again before the lease
    ends, and `cluster.drop_leases` when done.
    """
    access = load_access_key(db, manifest, recipient_key) if manifest.access_key else None
    kek = cluster.acquire(manifest, *lease)
    if access:
        return access.unlock(kek)
    assert isinstance(kek, Kek)  # noqa: S101 - `acquire` has compared it with the manifest
    return kek


def operator_recipients(db: Connection, cluster: StoreCluster) -> Iterator[Recipient]:
    """Yields each operator of the current roster as a recipient."""
    roster = current_roster(db, cluster)
    for operator in roster.operators if roster else ():
        yield Recipient(kind="operator", name=operator.name, public_key=operator.holder_key)


def no_operators_error(name: str) -> CpodError:
    return CpodError(
        f"Sealing policy {name} needs an operator to hold its key. Run `cpod operator add` first."
    )
