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
from cpod.crypto.access import AccessKey, WrongKey, public_half
from cpod.crypto.kek import InvalidWrap, Kek, LockedKek
from cpod.errors import CpodError
from cpod.policy import Policy
from cpod.stores.cluster import Custody, Manifest
from cpod_keystore.protocol.statements import Document, Hex32, Label, Malformed

MAX_HOLDERS = 10_000


class NotAHolder(CpodError):
    """The work needs a sealed policy's access key, and has no credential that unwraps it."""


class Holder(Document):
    kind: Literal["operator", "token"]
    name: Label
    public_key: Hex32

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"


class Grant(Document):
    holder: Holder
    wrapped: Annotated[str, Field(pattern=r"^[0-9a-f]{160}$")]


class HolderList(Document):
    type: Literal["cpod/holders/v1"] = "cpod/holders/v1"
    manifest: Hex32
    rules: str  # What `rules_of` gave when an operator last agreed to them.
    grants: tuple[Grant, ...] = ()
    former: tuple[Holder, ...] = ()  # Struck off, but they have had this key. A rotation is due.
    unseal: bool = False  # The next generation is to have no access key.
    successor: Hex32 | None = None  # The one manifest that this generation's pages may be copied to.
    mac: Hex32 = "0" * 64

    @property
    def holders(self) -> list[Holder]:
        return [grant.holder for grant in self.grants]

    @property
    def wants_rotation(self) -> bool:
        return bool(self.former) or self.unseal

    def vouched(self, key: AccessKey) -> Self:
        return self.model_copy(update={"mac": key.mac(self._message())})

    def is_vouched_by(self, key: AccessKey) -> bool:
        return hmac.compare_digest(self.mac, key.mac(self._message()))

    def _message(self) -> bytes:
        return self.model_copy(update={"mac": ""}).to_json().encode()


@dataclass(frozen=True, slots=True)
class HeldKey:
    """An access key, with a list that it vouches for."""

    key: AccessKey
    listed: HolderList

    @classmethod
    def first(cls, key: AccessKey, manifest: Manifest, rules: str, holders: Iterable[Holder]) -> "HeldKey":
        return cls(key, HolderList(manifest=manifest.digest(), rules=rules)).held_by(holders)

    def held_by(self, holders: Iterable[Holder]) -> "HeldKey":
        wanted, before = dict.fromkeys(holders), {grant.holder: grant for grant in self.listed.grants}
        if len(wanted) > MAX_HOLDERS:
            raise CpodError(
                f"A sealed policy can have {MAX_HOLDERS:,} holders. Hand out JWTs for short uses."
            )
        staying = {holder.public_key for holder in wanted}
        former = [holder for holder in before if holder.public_key not in staying]
        grants = tuple(before.get(holder) or self._grant(holder) for holder in wanted)
        return self.but(grants=grants, former=(*self.listed.former, *former))

    def but(self, **changes: object) -> "HeldKey":
        return HeldKey(self.key, self.listed.model_copy(update=changes).vouched(self.key))

    def save(self, db: Connection, manifest: Manifest) -> None:
        sealed.put_holder_list(db, manifest.key_id, self.listed.to_json())

    def unlock(self, kek: Kek | LockedKek) -> Kek:
        with suppress(InvalidWrap):
            if isinstance(kek, LockedKek):
                return kek.unlock(self.key)
        raise CpodError("The catalog's access key does not fit the stores' fragments. Restore the catalog.")

    def _grant(self, holder: Holder) -> Grant:
        try:
            return Grant(holder=holder, wrapped=self.key.wrap_for(holder.public_key).hex())
        except ValueError:
            raise CpodError(f"The public key of {holder} is not a usable one. Remove it.") from None


def rules_of(policy: Policy) -> str:
    """All that decides who reads. The policy's other settings can change without an operator."""
    read = policy.access.model_dump(mode="json")["read"]
    return json.dumps({"customer": policy.customer, "read": read}, sort_keys=True)


def peek(db: Connection, key_id: str) -> HolderList | None:
    """Unchecked. None if the list is missing or damaged."""
    try:
        return HolderList.from_json(sealed.holder_list(db, key_id) or "")
    except Malformed:
        return None


def wants_rotation(db: Connection, key_id: str) -> bool:
    listed = peek(db, key_id)
    return listed is not None and listed.wants_rotation


def take(listed: HolderList | None, manifest: Manifest, holder_key: X25519PrivateKey | None) -> HeldKey:
    """Unwraps the access key for one holder, and checks the list with it."""
    name = manifest.policy
    if holder_key is None or manifest.access_key is None:
        raise NotAHolder(f"Policy {name} is sealed, so this waits for an operator who holds its key.")
    damaged = f"The list of holders of policy {name} is damaged or was edited. Restore the catalog."
    if listed is None or listed.manifest != manifest.digest():
        raise NotAHolder(damaged)
    public = public_half(holder_key)
    grant = next((grant for grant in listed.grants if grant.holder.public_key == public), None)
    if grant is None:
        operators = ", ".join(holder.name for holder in listed.holders if holder.kind == "operator")
        raise NotAHolder(f"This credential does not hold the key of policy {name}. These do: {operators}.")
    try:
        key = AccessKey.unwrap(manifest.access_key, bytes.fromhex(grant.wrapped), holder_key)
    except WrongKey:
        raise NotAHolder(damaged) from None
    if not listed.is_vouched_by(key):
        raise NotAHolder(damaged)
    return HeldKey(key, listed)


def hold(db: Connection, manifest: Manifest, holder_key: X25519PrivateKey | None) -> HeldKey:
    return take(peek(db, manifest.key_id), manifest, holder_key)


def acquire_unlocked(
    db: Connection,
    custody: Custody,
    manifest: Manifest,
    holder_key: X25519PrivateKey | None,
    lease: tuple[str, float],
) -> Kek:
    """A KEK that unwraps, sealed or not, for a command. `lease` is a name and seconds, as for `acquire`.

    It blocks. Call it again before the lease ends, and `custody.release` when done.
    """
    held = hold(db, manifest, holder_key) if manifest.access_key else None
    kek = custody.acquire(manifest, *lease)
    if held:
        return held.unlock(kek)
    assert isinstance(kek, Kek)  # noqa: S101 - `acquire` has compared it with the manifest
    return kek


def operators(db: Connection, custody: Custody) -> Iterator[Holder]:
    from cpod.auth.operators import current_roster  # It imports `generations`, which imports this.

    roster = current_roster(db, custody)
    for operator in roster.operators if roster else ():
        yield Holder(kind="operator", name=operator.name, public_key=operator.holder_key)


def needs_operators(name: str) -> CpodError:
    return CpodError(
        f"Sealing policy {name} needs an operator to hold its key. Run `cpod operator add` first."
    )
