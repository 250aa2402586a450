"""Indexes the values that were written while their policy's key was locked."""

from collections.abc import Sequence
from contextlib import suppress

from sqlalchemy import Connection

from cpod.catalog import records, sealed, search
from cpod.catalog.search import BlindIndex, IndexEntry, IndexGap
from cpod.crypto import tokens
from cpod.runtime.manager import KeyManager
from cpod.state.snapshot import PolicySnapshot

_BATCH = 500


async def index_deferred_entries(keys: KeyManager, view: PolicySnapshot, index: BlindIndex) -> None:
    """On return the index has every entry that waited at the call. Raises KeyChanged."""
    after = ""
    while rows := await keys.catalog.read(sealed.list_deferred_entries, index.policy_id, after, _BATCH):
        after = rows[-1].token
        bare = {row: row.token.removesuffix(tokens.EMAIL_SUFFIX.decode()) for row in rows}
        held = await keys.catalog.read(records.find_held_tokens, set(bare.values()))
        found = await keys.data_keys.find_keys(view, {row.key_ref.encode() for row in rows})
        entries, gaps, done = [], set(), []
        for row, token in bare.items():
            key_ref, value = row.key_ref.encode(), None
            if cipher := found.ciphers.get(key_ref):
                with suppress(tokens.InvalidToken):
                    whole = held.get(token, token).encode()
                    value = tokens.decrypt(cipher, tokens.Origin.named(row.origin), whole).decode()
            if value is not None:
                entries.append(
                    IndexEntry(index.key.digest(row.origin, value.lower()), row.key_ref, row.token)
                )
            elif key_ref not in found.deleted:  # Damaged. Searches must not pass it over in silence.
                gaps.add(IndexGap(row.policy_id, row.origin))
            done.append(row.token)
        await keys.catalog.write(_store, index, entries, list(gaps), done)


def _store(
    db: Connection,
    index: BlindIndex,
    entries: Sequence[IndexEntry],
    gaps: Sequence[IndexGap],
    done: Sequence[str],
) -> None:
    search.require_current_key(db, index.policy_id, index.key_id, lock=True)
    search.append_entries(db, index, entries)
    if gaps:
        search.add_gaps(db, gaps)
    sealed.remove_deferred_entries(db, done)
