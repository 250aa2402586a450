"""Who holds a sealed generation's access key.

The list carries a MAC under that key, and not the deployment's signature, since whoever has the home can
make one of those. A list that was read without the key is only a hint.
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

from cpod.catalog import sealed
from cpod.crypto.access import AccessKey, WrongKey, public_key_hex
from cpod.crypto.kek import InvalidWrap, Kek, LockedKek
from cpod.errors import CpodError
from cpod.policy import Policy
from cpod.stores.cluster import Manifest, StoreCluster
from cpod_keystore.protocol.statements import Document, Hex32, Label, MalformedDocument

MAX_RECIPIENTS = 10_000


class NotARecipient(CpodError):
    """The work needs a sealed policy's access key, and has no credential that unwraps it."""


class Recipient(Document):
    kind: Literal["operator", "token"]
    name: Label
    public_key: Hex32

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"


class Grant(Document):
    holder: Recipient
    wrapped: Annotated[str, Field(pattern=r"^[0-9a-f]{160}$")]


class RecipientList(Document):
    type: Literal["cpod/holders/v1"] = "cpod/holders/v1"
    manifest: Hex32
    rules: str  # What `rules_of` gave when an operator last agreed to them.
    grants: tuple[Grant, ...] = ()
    former: tuple[Recipient, ...] = ()  # Struck off, but they have had this key. A rotation is due.
    unseal: bool = False  # The next generation is to have no access key.
    successor: Hex32 | None = None  # The one manifest that this generation's pages may be copied to.
    mac: Hex32 = "0" * 64

    @property
    def recipients(self) -> list[Recipient]:
        return [grant.holder for grant in self.grants]

    @property
    def wants_rotation(self) -> bool:
        return bool(self.former) or self.unseal

    def with_mac(self, key: AccessKey) -> Self:
        return self.model_copy(update={"mac": key.mac(self._message())})

    def has_valid_mac(self, key: AccessKey) -> bool:
        return hmac.compare_digest(self.mac, key.mac(self._message()))

    def _message(self) -> bytes:
        return self.model_copy(update={"mac": ""}).to_json().encode()


@dataclass(frozen=True, slots=True)
class UnwrappedAccessKey:
    """An access key, with a list that it vouches for."""

    key: AccessKey
    recipient_list: RecipientList

    @classmethod
    def for_new_generation(
        cls, key: AccessKey, manifest: Manifest, rules: str, holders: Iterable[Recipient]
    ) -> "UnwrappedAccessKey":
        return cls(key, RecipientList(manifest=manifest.digest(), rules=rules)).with_recipients(holders)

    def with_recipients(self, holders: Iterable[Recipient]) -> "UnwrappedAccessKey":
        wanted, before = dict.fromkeys(holders), {grant.holder: grant for grant in self.recipient_list.grants}
        if len(wanted) > MAX_RECIPIENTS:
            raise CpodError(
                f"A sealed policy can have {MAX_RECIPIENTS:,} holders. Hand out JWTs for short uses."
            )
        staying = {holder.public_key for holder in wanted}
        former = [holder for holder in before if holder.public_key not in staying]
        grants = tuple(before.get(holder) or self._grant(holder) for holder in wanted)
        return self.with_changes(grants=grants, former=(*self.recipient_list.former, *former))

    def with_changes(self, **changes: object) -> "UnwrappedAccessKey":
        return UnwrappedAccessKey(self.key, self.recipient_list.model_copy(update=changes).with_mac(self.key))

    def save(self, db: Connection, manifest: Manifest) -> None:
        sealed.put_recipient_list(db, manifest.key_id, self.recipient_list.to_json())

    def unlock(self, kek: Kek | LockedKek) -> Kek:
        with suppress(InvalidWrap):
            if isinstance(kek, LockedKek):
                return kek.unlock(self.key)
        raise CpodError("The catalog's access key does not fit the stores' fragments. Restore the catalog.")

    def _grant(self, holder: Recipient) -> Grant:
        try:
            return Grant(holder=holder, wrapped=self.key.wrap_for(holder.public_key).hex())
        except ValueError:
            raise CpodError(f"The public key of {holder} is not a usable one. Remove it.") from None


def read_rules_of(policy: Policy) -> str:
    """All that decides who reads. The policy's other settings can change without an operator."""
    read = policy.access.model_dump(mode="json")["read"]
    return json.dumps({"customer": policy.customer, "read": read}, sort_keys=True)


def read_unverified_list(db: Connection, key_id: str) -> RecipientList | None:
    """Unchecked. None if the list is missing or damaged."""
    try:
        return RecipientList.from_json(sealed.get_recipient_list(db, key_id) or "")
    except MalformedDocument:
        return None


def wants_rotation(db: Connection, key_id: str) -> bool:
    listed = read_unverified_list(db, key_id)
    return listed is not None and listed.wants_rotation


def unwrap_access_key(
    listed: RecipientList | None, manifest: Manifest, holder_key: X25519PrivateKey | None
) -> UnwrappedAccessKey:
    """Unwraps the access key for one holder, and checks the list with it."""
    name = manifest.policy
    if holder_key is None or manifest.access_key is None:
        raise NotARecipient(f"Policy {name} is sealed, so this waits for an operator who holds its key.")
    damaged = f"The list of holders of policy {name} is damaged or was edited. Restore the catalog."
    if listed is None or listed.manifest != manifest.digest():
        raise NotARecipient(damaged)
    public = public_key_hex(holder_key)
    grant = next((grant for grant in listed.grants if grant.holder.public_key == public), None)
    if grant is None:
        operators = ", ".join(holder.name for holder in listed.recipients if holder.kind == "operator")
        raise NotARecipient(f"This credential does not hold the key of policy {name}. These do: {operators}.")
    try:
        key = AccessKey.unwrap(manifest.access_key, bytes.fromhex(grant.wrapped), holder_key)
    except WrongKey:
        raise NotARecipient(damaged) from None
    if not listed.has_valid_mac(key):
        raise NotARecipient(damaged)
    return UnwrappedAccessKey(key, listed)


def load_access_key(
    db: Connection, manifest: Manifest, holder_key: X25519PrivateKey | None
) -> UnwrappedAccessKey:
    return unwrap_access_key(read_unverified_list(db, manifest.key_id), manifest, holder_key)


def acquire_unlocked(
    db: Connection,
    cluster: StoreCluster,
    manifest: Manifest,
    holder_key: X25519PrivateKey | None,
    lease: tuple[str, float],
) -> Kek:
    """A KEK that unwraps, sealed or not, for a command. `lease` is a name and seconds, as for `acquire`.

    It blocks. Call it again before the lease ends, and `cluster.release` when done.
    """
    held = load_access_key(db, manifest, holder_key) if manifest.access_key else None
    kek = cluster.acquire(manifest, *lease)
    if held:
        return held.unlock(kek)
    assert isinstance(kek, Kek)  # noqa: S101 - `acquire` has compared it with the manifest
    return kek


def operator_recipients(db: Connection, cluster: StoreCluster) -> Iterator[Recipient]:
    from cpod.auth.operators import current_roster  # It imports `generations`, which imports this.

    roster = current_roster(db, cluster)
    for operator in roster.operators if roster else ():
        yield Recipient(kind="operator", name=operator.name, public_key=operator.holder_key)


def no_operators_error(name: str) -> CpodError:
    return CpodError(
        f"Sealing policy {name} needs an operator to hold its key. Run `cpod operator add` first."
    )
