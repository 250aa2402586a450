"""From a value to the tokens that may stand for it in Salesforce."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from sqlalchemy import Connection

from cpod.catalog import claims, erasures, search
from cpod.catalog.records import KeyChanged
from cpod.catalog.search import BlindIndex
from cpod.crypto import tokens
from cpod.crypto.index import CLAIM_COUNTER
from cpod.runtime.deferred_index import index_deferred_entries
from cpod.runtime.manager import KeyManager
from cpod.runtime.rotation_retry import RETRIES, index_for_lease
from cpod.state.snapshot import LoadedPolicy, PolicySnapshot
from cpod.stores.cluster import KeyDestroyed


class Candidate(NamedTuple):
    """A token that was once made for the value. Only Salesforce knows whether a record still has it."""

    token: str
    key_ref: str
    policy_id: str


@dataclass(slots=True)
class Candidates:
    by_value: dict[str, list[Candidate]] = field(repr=False)
    incomplete_policies: list[str] = field(
        default_factory=list
    )  # Names of policies with values that have no entry.
    ended_claims: set[str] = field(default_factory=set)  # Nonces of claims that were over by this time.


async def load_index(keys: KeyManager, entry: LoadedPolicy) -> BlindIndex:
    """Raises KeyDestroyed or Locked. The key is kept on the lease, and goes with it."""
    for _ in range(RETRIES):
        with suppress(KeyChanged):
            lease = await keys.data_keys.leases.get(entry.manifest)
            return await index_for_lease(lease, keys.catalog, keys.data_keys.unlocker)
        await keys.follow()
    raise KeyChanged


def claim_label(index: BlindIndex, origin: str, value: str) -> bytes:
    """`value` is in lower case, unless its field is case-sensitive."""
    return index.key.labels([(index.key.digest(origin, value), CLAIM_COUNTER)])[0]


async def find_candidates(
    keys: KeyManager,
    view: PolicySnapshot,
    origin: str,
    values: Collection[str],
    limit: int,
    *,
    case_sensitive: bool,
    with_claims: bool = True,
) -> Candidates:
    """Asks every live policy of the field. Raises TooManyEntries past `limit`. Only writers need claims."""
    for _ in range(RETRIES):
        with suppress(KeyChanged):
            found = await keys.catalog.read(
                _read,
                view,
                await _indexes(keys, view, origin),
                origin,
                values,
                limit,
                with_claims=with_claims,
            )
            if case_sensitive:
                await _keep_exact(keys, view, origin, found)
            return found
        await keys.follow()
    raise KeyChanged


async def _indexes(keys: KeyManager, view: PolicySnapshot, origin: str) -> list[BlindIndex]:
    indexes = []
    for rule in view.live_rules(origin):
        entry = view.by_name[rule.policy]
        with suppress(KeyDestroyed):
            indexes.append(await load_index(keys, entry))
            if entry.manifest.access_key or entry.manifest.previous:  # An earlier key may have been sealed.
                await index_deferred_entries(keys, view, indexes[-1])
    return indexes


def _read(
    db: Connection,
    view: PolicySnapshot,
    indexes: list[BlindIndex],
    origin: str,
    values: Collection[str],
    limit: int,
    *,
    with_claims: bool,
) -> Candidates:
    found = Candidates({value: [] for value in values})
    gaps = search.incomplete_policies(db, origin)
    for index in indexes:
        search.require_current_key(db, index.policy_id, index.key_id)
        if index.policy_id in gaps:
            found.incomplete_policies.append(view.by_id[index.policy_id].row.name)
        digests = {value: index.key.digest(origin, value.lower()) for value in values}
        entries = search.find_entries(db, index, set(digests.values()), limit)
        limit -= sum(map(len, entries.values()))
        gone = erasures.erased_among(db, {ref for listed in entries.values() for ref, _ in listed})
        for value, digest in digests.items():
            found.by_value[value] += (
                Candidate(token, ref, index.policy_id) for ref, token in entries[digest] if ref not in gone
            )
        if with_claims:
            labels = index.key.labels((index.key.digest(origin, value), CLAIM_COUNTER) for value in values)
            known = claims.find_claims(db, labels).values()
            found.ended_claims.update(claim.nonce for claim, is_live in known if not is_live)
    return found


async def _keep_exact(keys: KeyManager, view: PolicySnapshot, origin: str, found: Candidates) -> None:
    """The index ignores case, since a field's setting can change. Sealing again shows the exact spelling."""
    key_refs = {each.key_ref.encode() for candidates in found.by_value.values() for each in candidates}
    ciphers = (await keys.data_keys.find_keys(view, key_refs)).ciphers

    def is_exact(candidate: Candidate, value: str) -> bool:
        key_ref = candidate.key_ref.encode()
        if key_ref not in ciphers:
            return False
        token = tokens.encrypt(
            ciphers[key_ref], key_ref, view.origins[origin], value.encode(errors="surrogatepass")
        )
        return candidate.token.encode().removesuffix(tokens.EMAIL_SUFFIX) in (
            token,
            tokens.reference_to(token),
        )

    for value, candidates in found.by_value.items():
        candidates[:] = [candidate for candidate in candidates if is_exact(candidate, value)]
