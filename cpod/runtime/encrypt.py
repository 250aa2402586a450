"""From values to tokens. A record keeps its key, and no token leaves before all it needs is durable."""

import secrets
from collections import defaultdict
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field

from cpod.catalog import claims, records
from cpod.catalog.claims import Claim
from cpod.catalog.records import Binding, HeldToken, KeyChanged
from cpod.catalog.sealed import DeferredEntry
from cpod.catalog.search import BlindIndex, IndexEntry, IndexGap
from cpod.crypto import tokens
from cpod.errors import Refusal, Unavailable
from cpod.runtime import write_set
from cpod.runtime.blind_index import claim_label, load_index
from cpod.runtime.data_keys import FoundKeys
from cpod.runtime.manager import KeyManager
from cpod.runtime.unlock import PolicyLocked
from cpod.runtime.write_set import WriteSet
from cpod.state.snapshot import LoadedPolicy, PolicySnapshot
from cpod.stores.cluster import KeyDestroyed


@dataclass(eq=False, slots=True)
class RecordKey:
    """One record's key under one policy. `seal` fills in the reference."""

    policy: LoadedPolicy
    object_name: str
    record_id: str | None  # In 15 characters. None until Salesforce has said which record it is.
    key_ref: bytes = b""
    is_shared: bool = False  # Whether other writers of its claimed values may use it until it is bound.
    is_adopted: bool = False  # Whether it is another writer's shared key.

    def binding(self, record_id: str) -> Binding:
        return Binding(self.key_ref.decode(), record_id, self.policy.row.id, self.object_name)


@dataclass(eq=False, slots=True)
class ValueToEncrypt:
    """`seal` fills in the token."""

    key: RecordKey
    origin: str
    text: str = field(repr=False)
    max_token_length: float  # The longest token that may go in place. A longer one is held in the catalog.
    suffix: bytes = b""
    is_indexed: bool = False
    # For an indexed value that no other record may get meanwhile: the form in which values are compared.
    claimed_as: str | None = field(default=None, repr=False)
    token: str = ""


@dataclass(frozen=True, slots=True)
class ClaimOptions:
    seconds: float = 0
    ended_claims: Set[str] = (
        frozenset()
    )  # Claims that were over before the writer asked Salesforce for holders.
    overrides_shared: bool = False


class ClaimConflict(Exception):
    """Another writer has claimed one of the values. Look them up again."""


_NO_CLAIMS = ClaimOptions()
_MAX_ADOPTIONS = 3


def destroyed_refusal(entry: LoadedPolicy) -> Refusal:
    message = f"The policy {entry.row.name} has been revoked, so its fields can no longer be written."
    return Refusal("CPOD_POLICY_DESTROYED", message, status=403)


def suspended_refusal(entry: LoadedPolicy, action: str = "written") -> Refusal:
    message = f"The policy {entry.row.name} is suspended, so its fields cannot be {action}."
    return Refusal("CPOD_POLICY_SUSPENDED", message, status=403)


async def encrypt_values(
    keys: KeyManager, view: PolicySnapshot, values: Sequence[ValueToEncrypt], terms: ClaimOptions = _NO_CLAIMS
) -> list[Claim]:
    """Returns the claims to release after the write. The caller binds the keys of records with no id yet."""
    record_keys = list(dict.fromkeys(value.key for value in values))
    indexed = {value.key.policy.row.id for value in values if value.is_indexed}
    indexes, locked = {}, set()
    for policy_id, entry in {key.policy.row.id: key.policy for key in record_keys}.items():
        if entry.is_suspended:
            raise suspended_refusal(entry)
        try:
            lease = await keys.data_keys.leases.get(entry.manifest)
            if await keys.data_keys.unlocker.unlocked_kek(lease) is None:
                locked.add(policy_id)
            elif policy_id in indexed:
                indexes[policy_id] = await load_index(keys, entry)
        except KeyDestroyed:
            raise destroyed_refusal(entry) from None
    for value in values:
        if value.claimed_as is not None and value.key.policy.row.id in locked:
            raise PolicyLocked(value.key.policy.row.name)  # Only the index can keep a value unique.
    await _assign(keys, record_keys, locked)
    claimed = {
        claim_label(indexes[value.key.policy.row.id], value.origin, value.claimed_as): value
        for value in values
        if value.claimed_as is not None
    }

    adopted: dict[ValueToEncrypt, str] = {}
    for _ in range(_MAX_ADOPTIONS):
        deposit = WriteSet(terms.ended_claims, terms.overrides_shared)
        await _make_tokens(keys, view, values, adopted, deposit)
        _add_entries(deposit, values, indexes)
        deposit.gaps = {gap for gap in deposit.gaps if (view.epoch, gap) not in keys.recorded_gaps}
        _add_claims(deposit, claimed, terms.seconds)
        if deposit.held or deposit.entries or deposit.deferred or deposit.gaps:
            await keys.catalog.write_batched(write_set.store_write_sets, [deposit])
        if not deposit.conflicts:
            keys.recorded_gaps.update((view.epoch, gap) for gap in deposit.gaps)
            return [claim for claim in deposit.claims.values() if not claim.is_shared]
        adopted |= _adopt(deposit.conflicts, claimed, record_keys)
    raise ClaimConflict


async def _make_tokens(
    keys: KeyManager,
    view: PolicySnapshot,
    values: Sequence[ValueToEncrypt],
    adopted: Mapping[ValueToEncrypt, str],
    deposit: WriteSet,
) -> None:
    try:
        found = await keys.data_keys.find_keys(view, {value.key.key_ref for value in values})
    except PolicyLocked:  # The page was in memory a moment ago.
        raise KeyChanged from None
    for value in values:
        key_ref = value.key.key_ref
        if (cipher := found.ciphers.get(key_ref)) is None:
            raise _why_no_cipher(value.key, found)
        if value in adopted:  # Its own token would differ if its letter case did.
            value.token = adopted[value]
            continue
        token = tokens.encrypt(cipher, key_ref, view.origins[value.origin], value.text.encode())
        if len(token) > value.max_token_length:
            reference = tokens.reference_to(token)
            deposit.held.append(HeldToken(reference.decode(), key_ref.decode(), token.decode()))
            token = reference
        value.token = (token + value.suffix).decode()


def _why_no_cipher(key: RecordKey, found: FoundKeys) -> Exception:
    if key.key_ref in found.erased:
        return Unavailable("A record was erased during this write. Try again.")
    if key.key_ref in found.deleted:
        return destroyed_refusal(key.policy)
    return Unavailable("A record's key page is damaged. Restore the catalog from a backup.")


def _add_entries(
    deposit: WriteSet, values: Sequence[ValueToEncrypt], indexes: Mapping[str, BlindIndex]
) -> None:
    unindexed = set()
    for value in values:
        policy_id = value.key.policy.row.id
        if not value.is_indexed:
            unindexed.add((policy_id, value.origin))
        elif policy_id not in indexes:
            deposit.deferred.append(
                DeferredEntry(value.token, policy_id, value.origin, value.key.key_ref.decode())
            )
        else:
            index = indexes[policy_id]
            digest = index.key.digest(value.origin, value.text.lower())
            deposit.entries[index].append(IndexEntry(digest, value.key.key_ref.decode(), value.token))
    deposit.gaps.update(map(IndexGap._make, unindexed))


def _add_claims(deposit: WriteSet, claimed: Mapping[bytes, ValueToEncrypt], seconds: float) -> None:
    expires_ms = claims.now_ms() + round(seconds * 1000)
    for label, value in claimed.items():
        key, nonce = value.key, secrets.token_hex(8)
        deposit.claims[label] = Claim(
            label,
            key.policy.manifest.key_id,
            key.key_ref.decode(),
            value.token,
            nonce,
            key.is_shared,
            expires_ms,
        )


def _adopt(
    rivals: Mapping[bytes, tuple[Claim, bool]],
    claimed: Mapping[bytes, ValueToEncrypt],
    record_keys: list[RecordKey],
) -> dict[ValueToEncrypt, str]:
    """Gives each new record the key that a shared claim offers. Returns the tokens that come with them."""
    users = {key.key_ref: key for key in record_keys}
    offered: dict[RecordKey, bytes] = {}
    for label, (rival, is_live) in rivals.items():
        key, key_ref = claimed[label].key, rival.key_ref.encode()
        if not (is_live and rival.is_shared) or key.record_id:
            raise ClaimConflict
        if users.setdefault(key_ref, key) is not key or offered.setdefault(key, key_ref) != key_ref:
            raise ClaimConflict
    for key, key_ref in offered.items():
        if key.key_ref != key_ref and key.is_adopted:
            raise ClaimConflict
        key.key_ref, key.is_shared, key.is_adopted = key_ref, True, True
    return {claimed[label]: rival.token for label, (rival, _) in rivals.items()}


async def _assign(keys: KeyManager, record_keys: list[RecordKey], locked: Set[str]) -> None:
    """A record whose key is in a locked page gets a further one, which is erased with it like the first."""
    known = [key for key in record_keys if key.record_id]
    await _use_current(keys, known)
    for key in known:
        if key.policy.row.id in locked and not keys.data_keys.has_page_of(key.key_ref):
            key.key_ref = b""
    by_policy: defaultdict[str, list[RecordKey]] = defaultdict(list)
    for key in record_keys:
        if not key.key_ref:
            by_policy[key.policy.row.id].append(key)
    first_time = [key for key in known if not key.key_ref]
    for group in by_policy.values():
        for key, key_ref in zip(
            group, await keys.data_keys.allocate_keys(group[0].policy, len(group)), strict=True
        ):
            key.key_ref = key_ref
    if first_time:
        # A known record is bound before the write, and read again in case another writer bound it first.
        await keys.catalog.write_batched(
            records.bind_keys, [key.binding(key.record_id or "") for key in first_time]
        )
        await _use_current(keys, [key for key in first_time if key.policy.row.id not in locked])


async def _use_current(keys: KeyManager, known: list[RecordKey]) -> None:
    if known:
        current = await keys.catalog.read_batched(
            records.current_keys, {key.record_id or "" for key in known}
        )
        for key in known:
            key.key_ref = current.get((key.record_id or "", key.policy.row.id), "").encode()
