"""From values to tokens. A record keeps its key, and no token leaves before all it needs is durable."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from cpod.crypto import tokens
from cpod.errors import Refusal, Unavailable
from cpod.keys.catalog import records
from cpod.keys.catalog.records import Binding, Held
from cpod.keys.custody import KeyDestroyed
from cpod.keys.manager import KeyManager
from cpod.keys.view import Entry, View


@dataclass(eq=False, slots=True)
class RecordKey:
    """One record's key under one policy. `seal` fills in the reference."""

    entry: Entry
    object_name: str
    record_id: str | None  # In 15 characters. None until Salesforce has said which record it is.
    key_ref: bytes = b""

    def binding(self, record_id: str) -> Binding:
        return Binding(self.key_ref.decode(), record_id, self.entry.row.id, self.object_name)


@dataclass(eq=False, slots=True)
class Value:
    key: RecordKey
    origin: str
    text: str = field(repr=False)
    room: float  # The longest token that may go in place. A longer one is held in the catalog.


def destroyed(entry: Entry) -> Refusal:
    message = f"The policy {entry.row.name} has been revoked, so its fields can no longer be written."
    return Refusal("CPOD_POLICY_DESTROYED", message, status=403)


async def seal(keys: KeyManager, view: View, values: Sequence[Value]) -> list[bytes]:
    """A token or a reference for each value. The caller binds the keys of records with no id yet."""
    record_keys = list(dict.fromkeys(value.key for value in values))
    for entry in {key.entry.row.id: key.entry for key in record_keys}.values():
        try:
            await keys.keyring.leases.get(entry.manifest)
        except KeyDestroyed:
            raise destroyed(entry) from None
    await _assign(keys, record_keys)

    found = await keys.keyring.find(view, {key.key_ref for key in record_keys})
    sealed, held = [], []
    for value in values:
        key_ref = value.key.key_ref
        if key_ref in found.deleted:
            raise destroyed(value.key.entry)
        if key_ref not in found.ciphers:
            raise Unavailable("A record's key page is damaged. Restore the catalog from a backup.")
        token = tokens.seal(found.ciphers[key_ref], key_ref, view.origins[value.origin], value.text.encode())
        if len(token) > value.room:
            reference = tokens.reference_to(token)
            held.append(Held(reference.decode(), key_ref.decode(), token.decode()))
            token = reference
        sealed.append(token)
    await keys.catalog.add(records.hold, held)
    return sealed


async def _assign(keys: KeyManager, record_keys: list[RecordKey]) -> None:
    known = [key for key in record_keys if key.record_id]
    await _use_current(keys, known)
    by_policy: defaultdict[str, list[RecordKey]] = defaultdict(list)
    for key in record_keys:
        if not key.key_ref:
            by_policy[key.entry.row.id].append(key)
    first_time = [key for key in known if not key.key_ref]
    for group in by_policy.values():
        for key, key_ref in zip(group, await keys.keyring.fresh(group[0].entry, len(group)), strict=True):
            key.key_ref = key_ref
    # A known record is bound before the write, and read again in case another writer bound it first.
    await keys.catalog.add(records.bind, [key.binding(key.record_id or "") for key in first_time])
    await _use_current(keys, first_time)


async def _use_current(keys: KeyManager, known: list[RecordKey]) -> None:
    if known:
        current = await keys.catalog.read(records.current_keys, {key.record_id or "" for key in known})
        for key in known:
            key.key_ref = current.get((key.record_id or "", key.entry.row.id), "").encode()
