"""Indexes the values that were written while their policy's key was locked."""

from collections.abc import Sequence
from contextlib import suppress

from sqlalchemy import Connection

from cpod.catalog import records, sealed, search
from cpod.catalog.search import Gap, Index, NewEntry
from cpod.crypto import tokens
from cpod.runtime.manager import KeyManager
from cpod.state.snapshot import View

_BATCH = 500


async def index_waiting(keys: KeyManager, view: View, index: Index) -> None:
    """On return the index has every entry that waited at the call. Raises KeyChanged."""
    after = ""
    while rows := await keys.catalog.read(sealed.waiting, index.policy_id, after, _BATCH):
        after = rows[-1].token
        bare = {row: row.token.removesuffix(tokens.EMAIL_SUFFIX.decode()) for row in rows}
        held = await keys.catalog.read(records.find_held, set(bare.values()))
        found = await keys.keyring.find(view, {row.key_ref.encode() for row in rows})
        entries, gaps, done = [], set(), []
        for row, token in bare.items():
            key_ref, value = row.key_ref.encode(), None
            if cipher := found.ciphers.get(key_ref):
                with suppress(tokens.InvalidToken):
                    whole = held.get(token, token).encode()
                    value = tokens.unseal(cipher, tokens.Origin.named(row.origin), whole).decode()
            if value is not None:
                entries.append(NewEntry(index.key.digest(row.origin, value.lower()), row.key_ref, row.token))
            elif key_ref not in found.deleted:  # Damaged. Searches must not pass it over in silence.
                gaps.add(Gap(row.policy_id, row.origin))
            done.append(row.token)
        await keys.catalog.write(_store, index, entries, list(gaps), done)


def _store(
    db: Connection, index: Index, entries: Sequence[NewEntry], gaps: Sequence[Gap], done: Sequence[str]
) -> None:
    search.require_current(db, index.policy_id, index.key_id, lock=True)
    search.append(db, index, entries)
    if gaps:
        search.add_gaps(db, gaps)
    sealed.remove_waiting(db, done)
