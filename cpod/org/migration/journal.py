"""The journal: what a batch's records stored before they were written, kept in the catalog as tokens.

A stored token is kept as it is, which needs no key. A clear value is encrypted under its record's own key, so
that erasure and revocation destroy it with the record's other values. This is also where a write is checked
against erasures, in the commit that announces it. docs/spec/rewrite-journal.md has the protocol.
"""

import hashlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from sqlalchemy import Connection

from cpod.catalog import Catalog, copies, erasures, records, rewrite_journal
from cpod.catalog.claims import now_ms
from cpod.catalog.copies import CopyState
from cpod.catalog.epochs import current_epoch, publish_epoch
from cpod.catalog.policies import owners_of_pages
from cpod.catalog.refs import Binding
from cpod.catalog.rewrite_journal import JournalEntry
from cpod.crypto import tokens
from cpod.crypto.pages import PAGE_ID_LENGTH
from cpod.org.classify import ClassifiedValue, ValueKind
from cpod.org.job_keys import JobKeys, decrypt_token
from cpod.org.session import OrgError
from cpod.runtime.data_keys import FoundKeys
from cpod.runtime.unlock import PolicyLocked
from cpod.state.snapshot import LoadedPolicy, PolicySnapshot

_JOB_LIFETIME_MS = 7 * 24 * 3600 * 1000  # Salesforce deletes a job after a week.
_DIGEST_LABEL = [b"cpod journal digest v1"]


@dataclass(slots=True)
class TokenContents:
    """What some stored texts stand for. Each member goes by the text, and leaves out what is not a token."""

    values: dict[str, str] = field(default_factory=dict, repr=False)
    erased: set[str] = field(default_factory=set)
    revoked: set[str] = field(default_factory=set)
    suspended: set[str] = field(default_factory=set)
    locked: set[str] = field(default_factory=set)
    key_refs: dict[str, bytes] = field(default_factory=dict)
    keys: FoundKeys = field(default_factory=FoundKeys, repr=False)

    def digest(self, token: str, text: str | None) -> str | None:
        """Returns a digest of `text` that only the key of `token` can make, or None without that key.

        A text that is itself a token is no secret, so its digest needs no key.
        """
        if text and tokens.PATTERN.fullmatch(encoded := text.encode(errors="replace")):
            return hashlib.sha256(encoded).hexdigest()
        if (cipher := self.keys.ciphers.get(self.key_refs.get(token, b""))) is None:
            return None
        message = b"=" + (text or "").encode(errors="replace")  # SIV takes no empty message.
        return hashlib.sha256(cipher.encrypt(message, _DIGEST_LABEL)).hexdigest()


class Journal:
    """One job's use of the journal. Record ids may be given in either form, and are returned in the short."""

    def __init__(self, catalog: Catalog, keys: JobKeys, settle_seconds: float) -> None:
        self._catalog, self._keys, self._settle_ms = catalog, keys, round(settle_seconds * 1000)
        self._first_epoch = self.read_epoch()
        # The clear values of the current batch, by token. A locked policy can encrypt them, but not decrypt.
        self._own_values: dict[str, str] = {}

    def read_epoch(self) -> int:
        """Returns the epoch to pass to `add`. Call it before reading the records."""
        with self._catalog.read() as db:
            return current_epoch(db)

    def find_erasures(self, values: Sequence[ClassifiedValue]) -> dict[tuple[str, str], str]:
        """Returns, by record id and field, why an erasure forbids rewriting some of these values."""
        with self._catalog.read() as db:
            locked = _find_locked(db, values)
            erased = rewrite_journal.erased_after(db, dict.fromkeys(_ids_of(values), self._first_epoch))
        causes = {}
        for value in values:
            if value.record.id[:15] in locked:
                causes[value.record.id, value.field] = "BEING_ERASED"
            elif value.record.id[:15] in erased and value.kind is ValueKind.CLEAR:
                causes[value.record.id, value.field] = "ERASED"  # A new key would outlive the erasure.
        return causes

    def add(self, object_name: str, values: Sequence[ClassifiedValue], epoch: int) -> set[str]:
        """Journals these values, which were read after `epoch`, as far as they are protected.

        Returns the records that an erasure has met since. Their clear values are not journalled.
        """
        snapshot = self._keys.snapshot()
        clear = [value for value in values if is_journalled_clear(value, snapshot)]
        encrypted = self._keys.run(self._encrypt(object_name, clear))
        entries = [
            _entry_for(object_name, value, text, epoch)
            for value in values
            if (text := value.stored) and value.kind not in (ValueKind.CLEAR, ValueKind.FORBIDDEN)
        ]
        with self._catalog.write() as db:
            met = _find_met_by_erasure(db, values, epoch)
            met |= {value.record.id[:15] for value, token in zip(clear, encrypted, strict=True) if not token}
            for value, token in zip(clear, encrypted, strict=True):
                if token and value.record.id[:15] not in met:
                    self._own_values[token] = value.stored or ""
                    entries.append(_entry_for(object_name, value, token, epoch))
            rewrite_journal.add_entries(db, entries)
        return met

    def begin_upload(
        self, object_name: str, values: Sequence[ClassifiedValue], epoch: int, clear_job_id: str | None
    ) -> set[str]:
        """Announces that these values go to Salesforce, in the clear if a job is named, or else encrypted.

        If an erasure has met some of their records, it returns those and announces nothing.
        """
        with self._catalog.write() as db:
            if met := _find_met_by_erasure(db, values, epoch):
                return met
            if clear_job_id:
                rewrite_journal.mark_uploading(db, _ids_of(values), clear_job_id)
            else:
                _keep_links_of_copies(db, object_name, values)
        return set()

    def begin_write(
        self, values: Sequence[ClassifiedValue], epoch: int, *, is_clear: bool, is_job: bool
    ) -> set[str]:
        """Like `begin_upload`, for the step after which Salesforce may save the values."""
        with self._catalog.write() as db:
            if not (met := _find_met_by_erasure(db, values, epoch)):
                lands_until = now_ms() + (_JOB_LIFETIME_MS if is_job else self._settle_ms)
                rewrite_journal.mark_started(db, _ids_of(values), lands_until if is_clear else 0)
        return met

    def begin_put_back(self, record_id: str, clear: Collection[JournalEntry]) -> bool:
        """Announces a write of journalled values, with these in the clear, unless an erasure forbids it."""
        with self._catalog.write() as db:
            key_refs = {entry.token[tokens.KEY_REF] for entry in clear}
            if clear and (
                rewrite_journal.locked_for_erasure(db, [record_id]) or erasures.erased_among(db, key_refs)
            ):
                return False
            rewrite_journal.mark_started(db, [record_id], now_ms() + self._settle_ms if clear else 0)
        return True

    @contextmanager
    def ending_request(self, record_id: str) -> Iterator[None]:
        """Notes that the REST request in the block has ended, unless Salesforce may still save it."""
        has_ended = False
        try:
            yield
            has_ended = True
        except OrgError as error:
            has_ended = error.status < 500
            raise
        finally:
            if has_ended:
                with self._catalog.write() as db:
                    rewrite_journal.mark_request_ended(db, [record_id[:15]])

    def find_met_by_erasure(self, values: Sequence[ClassifiedValue], epoch: int) -> set[str]:
        with self._catalog.read() as db:
            return _find_met_by_erasure(db, values, epoch)

    def erase_late_keys(self, object_name: str, record_ids: Iterable[str], epoch: int) -> None:
        """Erases the keys that an upload has given to records while they were erased.

        The records are locked, so no client's value is under such a key.
        """
        with self._catalog.read() as db:
            erased = rewrite_journal.erased_after(db, {record_id[:15]: epoch for record_id in record_ids})
        if not erased:
            return
        with self._catalog.write() as db:
            keys = erasures.keys_of_records(db, object_name, erased)
            dead = erasures.erased_among(db, [key.key_ref for key in keys])
            if late := sorted({key.record_id for key in keys if key.key_ref not in dead}):
                erasures.erase_records(db, object_name, late)
                publish_epoch(db)

    def list_entries(self, record_ids: Iterable[str] | None = None) -> list[JournalEntry]:
        wanted = None if record_ids is None else {record_id[:15] for record_id in record_ids}
        with self._catalog.read() as db:
            return rewrite_journal.list_entries(db, wanted)

    def count_entries(self) -> int:
        with self._catalog.read() as db:
            return rewrite_journal.count_entries(db)

    def has_unapproved_erasures(self) -> bool:
        """Whether some erasure can still be cancelled, so that erased values may come back."""
        with self._catalog.read() as db:
            return bool(erasures.list_unapproved(db))

    def set_found(self, entries: Sequence[JournalEntry]) -> None:
        if entries:
            with self._catalog.write() as db:
                rewrite_journal.set_found(db, entries)

    def remove(self, entries: Collection[JournalEntry]) -> None:
        if entries:
            with self._catalog.write() as db:
                rewrite_journal.remove_entries(db, entries)

    def end_batch(self) -> None:
        """Removes the entries of the records that were not written, and forgets the batch's clear values."""
        self._own_values.clear()
        with self._catalog.write() as db:
            rewrite_journal.remove_unstarted(db)

    def read_tokens(self, texts: Iterable[str | None]) -> TokenContents:
        """Decrypts those of the texts that are one whole token or reference, as far as it can."""
        matches = {text: tokens.PATTERN.fullmatch(text.encode(errors="replace")) for text in texts if text}
        bare = {text: match[1].decode() for text, match in matches.items() if match}
        snapshot, contents = self._keys.snapshot(), TokenContents()
        with self._catalog.read() as db:
            references = {token for token in bare.values() if tokens.is_reference(token.encode())}
            held = records.find_held_tokens(db, references)
            whole = {text: held.get(token, token) for text, token in bare.items()}
            key_refs = {token[tokens.KEY_REF] for token in whole.values()}
            policy_ids = owners_of_pages(db, list({key_ref[:PAGE_ID_LENGTH] for key_ref in key_refs}))
            erased = erasures.erased_among(db, key_refs)
        by_policy = defaultdict(list)
        for text, token in whole.items():
            key_ref = token[tokens.KEY_REF]
            if (loaded := snapshot.by_id.get(policy_ids.get(key_ref[:PAGE_ID_LENGTH], ""))) is None:
                continue
            if loaded.is_ended or key_ref in erased:
                (contents.revoked if loaded.is_ended else contents.erased).add(text)
                continue
            if loaded.is_suspended:
                contents.suspended.add(text)
            contents.key_refs[text] = key_ref.encode()
            by_policy[loaded.row.id].append(text)
        for policy_id, of_policy in by_policy.items():
            wanted = {contents.key_refs[text] for text in of_policy}
            if found := self._keys.run(self._find_keys(snapshot.by_id[policy_id], wanted)):
                contents.keys.ciphers |= found.ciphers
            for text in of_policy:
                if text in self._own_values:
                    contents.values[text] = self._own_values[text]
                elif found is None:
                    contents.locked.add(text)
                elif (value := decrypt_token(whole[text].encode(), snapshot, found)) is not None:
                    contents.values[text] = value.decode()
        return contents

    async def _find_keys(self, loaded: LoadedPolicy, key_refs: set[bytes]) -> FoundKeys | None:
        """Returns None if the policy is locked."""
        await self._keys.find_locked([loaded])
        manager = self._keys.manager
        with suppress(PolicyLocked):
            return await manager.data_keys.find_keys(await manager.snapshot(), key_refs)
        return None

    async def _encrypt(self, object_name: str, values: Sequence[ClassifiedValue]) -> list[str | None]:
        """Returns a token for each value, or None where an erasure has taken the key.

        `encrypt_values` would also enter the tokens in the blind index, or else note a gap in it.
        """
        manager, made = self._keys.manager, {}
        by_policy = defaultdict(list)
        for number, value in enumerate(values):
            if value.rule:
                by_policy[value.rule.policy].append((number, value, value.rule.origin))
        for name, of_policy in by_policy.items():
            snapshot = await manager.snapshot()
            ids = _ids_of(value for _, value, _ in of_policy)
            key_refs = await self._assign_keys(snapshot.by_name[name], object_name, ids)
            found = await manager.data_keys.find_keys(snapshot, set(key_refs.values()))
            for number, value, origin in of_policy:
                key_ref, text = key_refs[value.record.id[:15]], (value.stored or "").encode()
                if cipher := found.ciphers.get(key_ref):
                    made[number] = tokens.encrypt(cipher, key_ref, snapshot.origins[origin], text).decode()
        return [made.get(number) for number in range(len(values))]

    async def _assign_keys(self, loaded: LoadedPolicy, object_name: str, ids: set[str]) -> dict[str, bytes]:
        """Returns each record's current key. One that has none, or whose key is locked, is given a key."""
        manager, policy_id, key_refs = self._keys.manager, loaded.row.id, {}
        if not await self._keys.find_locked([loaded]):
            current = await manager.catalog.read(records.current_keys, ids)
            key_refs = {
                each: current[each, policy_id].encode() for each in ids if (each, policy_id) in current
            }
        if keyless := sorted(ids - key_refs.keys()):
            new = await manager.data_keys.allocate_keys(loaded, object_name, len(keyless), for_creates=False)
            key_refs |= dict(zip(keyless, new, strict=True))
            bindings = [Binding(key_refs[each].decode(), each, policy_id, object_name) for each in keyless]
            await manager.catalog.write(records.bind_keys, bindings)
        return key_refs


def is_journalled_clear(value: ClassifiedValue, snapshot: PolicySnapshot) -> bool:
    """Whether the value is in the clear and under a live policy, so that the journal must encrypt it."""
    if value.kind is not ValueKind.CLEAR or value.rule is None:
        return False
    return not snapshot.by_name[value.rule.policy].is_ended


def _entry_for(object_name: str, value: ClassifiedValue, token: str, epoch: int) -> JournalEntry:
    record, was_clear = value.record, value.kind is ValueKind.CLEAR
    return JournalEntry(
        record.id[:15],
        value.field.lower(),
        object_name,
        token,
        was_clear,
        epoch,
        read_modstamp=record.modstamp,
    )


def _ids_of(values: Iterable[ClassifiedValue]) -> set[str]:
    return {value.record.id[:15] for value in values}


def _find_locked(db: Connection, values: Sequence[ClassifiedValue]) -> set[str]:
    """Returns the values' records that an erasure has locked, or that have a copy from such a record."""
    copied = [value for value in values if value.kind is ValueKind.COPIED and value.key_ref]
    sources = records.records_of_keys(db, {value.key_ref or "" for value in copied})
    ids = _ids_of(values)
    locked = rewrite_journal.locked_for_erasure(db, ids | set(sources.values()))
    return (locked & ids) | _ids_of(value for value in copied if sources.get(value.key_ref or "") in locked)


def _find_met_by_erasure(db: Connection, values: Sequence[ClassifiedValue], epoch: int) -> set[str]:
    """Returns the records that are locked for an erasure, or have lost one of these values to one."""
    dead = erasures.erased_among(db, {value.key_ref for value in values if value.key_ref})
    erased = rewrite_journal.erased_after(db, dict.fromkeys(_ids_of(values), epoch))
    return _find_locked(db, values) | erased | _ids_of(value for value in values if value.key_ref in dead)


def _keep_links_of_copies(db: Connection, object_name: str, values: Sequence[ClassifiedValue]) -> None:
    """Notes the copies that get a key of their own, so that an erasure of their source still names them."""
    copied = [
        Binding(value.key_ref, value.record.id[:15], "", object_name)
        for value in values
        if value.kind is ValueKind.COPIED and value.key_ref
    ]
    owners = records.records_of_keys(db, {each.key_ref for each in copied})
    of_others = [each for each in copied if owners.get(each.key_ref) != each.record_id]
    copies.set_state(db, of_others, CopyState.REENCRYPTED)
