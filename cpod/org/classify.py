"""What each stored value is. Tokens are opened to check them, and no opened value leaves this module."""

import asyncio
import dataclasses
from collections.abc import Callable, Coroutine, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple, TypeVar

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from sqlalchemy import Connection

from cpod import logs
from cpod.catalog import erasures as erased
from cpod.catalog import records, scans
from cpod.catalog.policies import owners_of_pages
from cpod.crypto import tokens
from cpod.crypto.pages import page_of
from cpod.crypto.tokens import KEY_REF, ORIGIN_TAG, InvalidToken
from cpod.errors import CpodError
from cpod.home import Home
from cpod.org.records import ObjectFields, StoredRecord
from cpod.policy import Rule
from cpod.runtime.data_keys import FoundKeys
from cpod.runtime.manager import KeyManager
from cpod.state.snapshot import LoadedPolicy, PolicySnapshot

T = TypeVar("T")


class ValueKind(StrEnum):
    EMPTY = "empty"
    ENCRYPTED = "sealed"
    DELETED = "deleted"  # Its record was erased, or its policy revoked.
    CLEAR = "clear"
    DAMAGED = "damaged"  # It has a token's form and does not open.
    COPIED = "copied"  # A sound token, made for another record, field or policy.
    FORBIDDEN = "forbidden"  # Anything at all in a `forbid` field.


@dataclass(slots=True)
class ClassifiedValue:
    record: StoredRecord
    field: str  # As `describe` spells it.
    rule: Rule | None  # What governs this field of this record. None if no `when` matches.
    kind: ValueKind
    stored: str | None = dataclasses.field(repr=False)
    key_ref: str | None = None  # This and the next two are set for sealed and copied values.
    token_policy: str | None = None  # A policy's name.
    token_origin: str | None = None  # The origin that the token was sealed for.
    is_unbound: bool = False  # No record has its key yet, so it may be a copy although it counts as sealed.
    is_unchecked: bool = False  # Its policy is sealed and the key not held, so damage would not show.
    has_tokens: bool = False  # In the clear, with tokens inside the text.


class _Known(NamedTuple):
    """What the catalog says of a batch's tokens."""

    whole: Mapping[bytes, bytes]  # By what Salesforce stores.
    owners: Mapping[str, str]  # Policy ids by page id.
    bound: Mapping[str, str]  # Record ids by key reference.
    erased: set[str]
    shared: set[str]  # Keys that a scan saw in several records while they were unbound.


class Classifier:
    def __init__(
        self,
        keys: KeyManager,
        run: Callable[[Coroutine[Any, Any, Any]], Any],
        holder_key: X25519PrivateKey | None,
    ) -> None:
        self._keys, self._run, self._holder_key = keys, run, holder_key

    def snapshot(self) -> PolicySnapshot:
        view: PolicySnapshot = self._run(self._keys.snapshot())
        return view

    def classify(self, layout: ObjectFields, batch: Sequence[StoredRecord]) -> list[ClassifiedValue]:
        """One result for each record and each of `layout.fields`. An outage raises Unavailable."""
        values: list[ClassifiedValue] = self._run(self._classify(layout, batch))
        return values

    async def _classify(self, layout: ObjectFields, batch: Sequence[StoredRecord]) -> list[ClassifiedValue]:
        view = await self._keys.snapshot()
        if view.policies.selectors(layout.key) - {each.name.lower() for each in layout.selectors}:
            raise CpodError(f"The policies for {layout.name} changed meanwhile. Run the command again.")
        values = [_by_form(view, layout, record, each.name) for record in batch for each in layout.fields]
        pending = [(value, token) for value, token in values if token]
        known = await self._keys.catalog.read(_look_up, {token for _, token in pending})
        entries = {page: view.by_id[owner] for page, owner in known.owners.items() if owner in view.by_id}
        locked = {
            entry.row.id
            for entry in {entry.row.id: entry for entry in entries.values()}.values()
            if not entry.is_ended and not await self._keys.unlock(entry, self._holder_key)
        }
        owners = {t[KEY_REF]: entries.get(page_of(t[KEY_REF]).decode()) for t in known.whole.values()}
        wanted = {ref for ref, entry in owners.items() if entry and entry.row.id not in locked}
        found = await self._keys.data_keys.find_keys(view, wanted)
        for value, stored in pending:
            if (token := known.whole.get(stored)) and (entry := owners[token[KEY_REF]]):
                value.is_unchecked = entry.row.id in locked
                _by_key(value, token, entry, view, known, found)
        self._keys.data_keys.ciphers.clear()  # A job meets each record once.
        return [value for value, _ in values]


@contextmanager
def open_classifier(home: Home, holder_key: X25519PrivateKey | None = None) -> Iterator[Classifier]:
    """Holds leases and follows policy changes in a thread of its own, as a proxy does."""
    logs.ensure_configured()

    def run(work: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(work, loop).result()

    async def start() -> KeyManager:
        return await KeyManager(home).__aenter__()

    with ThreadPoolExecutor(1, "cpod-keys") as thread:
        loop = asyncio.new_event_loop()
        running = thread.submit(loop.run_forever)
        try:
            keys = run(start())
            try:
                yield Classifier(keys, run, holder_key)
            finally:
                run(keys.__aexit__())
        finally:
            loop.call_soon_threadsafe(loop.stop)
            running.result()
            loop.close()


def _by_form(
    view: PolicySnapshot, layout: ObjectFields, record: StoredRecord, name: str
) -> tuple[ClassifiedValue, bytes | None]:
    """A token comes back too, and counts as damaged until its key shows otherwise."""
    stored = record.values[name.lower()]
    rule = view.policies.governing(layout.key, name.lower(), record.selectors)
    value = ClassifiedValue(record, name, rule, ValueKind.EMPTY, stored)
    if not stored:
        return value, None
    if rule and rule.forbid:
        value.kind = ValueKind.FORBIDDEN
        return value, None
    text = stored.encode(errors="replace")
    if match := tokens.PATTERN.fullmatch(text):
        value.kind = ValueKind.DAMAGED
        return value, match[1]
    value.kind, value.has_tokens = ValueKind.CLEAR, tokens.PATTERN.search(text) is not None
    return value, None


def _by_key(
    value: ClassifiedValue,
    token: bytes,
    entry: LoadedPolicy,
    view: PolicySnapshot,
    known: _Known,
    found: FoundKeys,
) -> None:
    key_ref = token[KEY_REF].decode()
    if entry.is_ended or token[KEY_REF] in found.deleted or key_ref in known.erased:
        value.kind, value.is_unchecked = ValueKind.DELETED, False
        return
    if not (value.is_unchecked or _opens(token, view, found)):
        return
    owner, made_for = known.bound.get(key_ref), entry.rules_by_tag.get(token[ORIGIN_TAG])
    is_own_key = owner == value.record.id[:15] if owner else key_ref not in known.shared
    is_own = is_own_key and made_for is not None and made_for == value.rule
    value.kind = ValueKind.ENCRYPTED if is_own else ValueKind.COPIED
    value.key_ref, value.token_policy, value.is_unbound = key_ref, entry.row.name, owner is None
    value.token_origin = made_for.origin if made_for else None


def _opens(token: bytes, view: PolicySnapshot, found: FoundKeys) -> bool:
    if cipher := found.ciphers.get(token[KEY_REF]):
        for origin in view.origins_by_tag.get(token[ORIGIN_TAG], ()):
            with suppress(InvalidToken):
                tokens.decrypt(cipher, origin, token)
                return True
    return False


def _look_up(db: Connection, stored: set[bytes]) -> _Known:
    held = records.find_held_tokens(db, [token.decode() for token in stored if tokens.is_reference(token)])
    whole = {token: token for token in stored if not tokens.is_reference(token)}
    whole |= {reference.encode(): token.encode() for reference, token in held.items()}
    key_refs = {token[KEY_REF].decode() for token in whole.values()}
    page_ids = list({page_of(key_ref.encode()).decode() for key_ref in key_refs})
    return _Known(
        whole,
        owners_of_pages(db, page_ids),
        records.records_of_keys(db, key_refs),
        erased.erased_among(db, key_refs),
        scans.shared_among(db, key_refs),
    )
