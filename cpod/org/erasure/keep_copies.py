"""Gives the records that share a key with erased ones the same values under keys of their own."""

import time
from collections.abc import Mapping, Set

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from cpod.admin.context import AdminContext
from cpod.admin.erasure.result import name_some
from cpod.admin.erasure.scope import ErasureScope, group_by_object
from cpod.catalog import copies, erasures, records, rewrite_journal
from cpod.catalog.copies import CopyState
from cpod.catalog.refs import Binding
from cpod.crypto import tokens
from cpod.errors import CpodError, Refusal
from cpod.org.conditional_update import QUIET_SECONDS, update_if_unmodified
from cpod.org.job_keys import JobKeys, open_job_keys
from cpod.org.records import ObjectFields, StoredRecord, read_by_id
from cpod.org.session import Org, OrgError
from cpod.org.settle import Settlement
from cpod.org.walk import tokens_in_text
from cpod.proxy.protect.encryption_plan import plan_value
from cpod.runtime.encrypt import RecordKey, ValueToEncrypt, encrypt_values

_ATTEMPTS = 3


class _CannotKeep(CpodError):
    """A record's values cannot be encrypted anew. The message says why, in a few words."""


def keep_copies(
    org: Org,
    context: AdminContext,
    settlement: Settlement,
    scope: ErasureScope,
    recipient_key: X25519PrivateKey | None,
) -> str | None:
    """Re-encrypts what the sharers have under the scope's keys. If that fails, it returns the refusal."""
    if settlement.gaps:
        return (
            "Nothing was erased, because copies can be kept only by a login that sees "
            f"everything. {settlement.gaps[0]}"
        )
    with context.catalog.read() as db:
        journalled = rewrite_journal.list_entries(db, {record.id for record in scope.sharers})
    if journalled:  # The journal may have the only intact token of a copied value, under a doomed key.
        return (
            "Nothing was erased, because a migration has unfinished work on the copies in "
            f"{name_some(sorted({entry.record_id for entry in journalled}))}. Run `cpod migrate` first."
        )
    with context.change() as db:  # No later write may put another value under these keys.
        erasures.stop_using_keys(db, scope.unerased)
    failures: dict[str, str] = {}
    with open_job_keys(context.home, recipient_key) as keys:
        keys.run(keys.find_locked(keys.snapshot().sealed_policies))
        for name, ids in group_by_object(scope.sharers).items():
            failures |= _Keeper(org, keys, settlement.objects[name], scope.unerased).keep(ids)
    if failures:
        causes = name_some([f"{record_id} ({cause})" for record_id, cause in sorted(failures.items())])
        return (
            f"Nothing was erased, because these copies could not be given keys of their own: {causes}. Any "
            "other copies have theirs. Make these records writable or purge them, or choose `--copies "
            "erase` to take the values from them."
        )
    with context.catalog.write() as db:
        users = copies.users_of_keys(db, scope.unerased)
        kept = [
            Binding(user.key_ref, user.record.id, "", user.record.object)
            for user in users
            if user.copy and user.record in scope.sharers
        ]
        copies.set_state(db, kept, CopyState.REPLACED)
    return None


class _Keeper:
    """Re-encrypts the values that one object's records have under `doomed` keys."""

    def __init__(self, org: Org, keys: JobKeys, sobject: ObjectFields, doomed: Set[str]) -> None:
        self._org, self._keys, self._sobject, self._doomed = org, keys, sobject, doomed

    def keep(self, record_ids: list[str]) -> dict[str, str]:
        """Returns, by id, why a record still has a token under a doomed key."""
        failures: dict[str, str] = {}
        for attempt in range(_ATTEMPTS + 1):
            left = [record for record in self._read(record_ids) if self._doomed_values(record)]
            record_ids = [record.id for record in left if record.id[:15] not in failures]
            if not record_ids or attempt == _ATTEMPTS:
                break
            time.sleep(QUIET_SECONDS)
            for record in (each for each in self._read(record_ids) if each in left):
                try:
                    self._rewrite(record)
                except OrgError as error:
                    if error.status >= 500:
                        raise
                    if error.status != 412:
                        failures[record.id[:15]] = error.code
                except (_CannotKeep, Refusal) as error:
                    failures[record.id[:15]] = error.code if isinstance(error, Refusal) else str(error)
        return dict.fromkeys((each[:15] for each in record_ids), "it keeps changing") | failures

    def _read(self, record_ids: list[str]) -> list[StoredRecord]:
        return read_by_id(self._org, self._sobject, record_ids, deleted=True)

    def _doomed_values(self, record: StoredRecord) -> dict[str, str]:
        """Returns the stored text of each field that has a token under a doomed key."""
        found = {name: tokens_in_text(text) for name, text in record.values.items() if text}
        every = {token for listed in found.values() for token in listed}
        key_refs = self._keys.run(self._keys.manager.catalog.read(records.key_refs_of, every))
        return {
            name: record.values[name] or ""
            for name, listed in found.items()
            if not self._doomed.isdisjoint(map(key_refs.get, listed))
        }

    def _rewrite(self, record: StoredRecord) -> None:
        if record.is_deleted:
            raise _CannotKeep("it is in the recycle bin")
        stored = self._doomed_values(record)
        values = self._encrypt(record, stored)
        written = {name: value.token for name, value in values.items()}
        update_if_unmodified(self._org, self._sobject, record, written)
        for saved in self._read([record.id]):
            # Something in Salesforce has edited a new token. The old one still decrypts.
            texts = {
                name: saved.values[name] or "" for name in written if saved.values[name] != written[name]
            }
            if damaged := {
                name: stored[name] for name, text in texts.items() if text and not self._decrypt(text)
            }:
                update_if_unmodified(self._org, self._sobject, saved, damaged)
                raise _CannotKeep("Salesforce changed the new token")

    def _encrypt(self, record: StoredRecord, stored: Mapping[str, str]) -> dict[str, ValueToEncrypt]:
        snapshot, sobject = self._keys.snapshot(), self._sobject
        record_keys: dict[str, RecordKey] = {}
        values = {}
        for name, text in stored.items():
            rule = snapshot.policies.governing(sobject.key, name, record.selectors)
            if rule is None or rule.forbid or snapshot.sends_plaintext(rule):
                raise _CannotKeep(f"no policy encrypts its {sobject.schema.fields[name].name}")
            if (value := self._decrypt(text)) is None:
                raise _CannotKeep(f"its {sobject.schema.fields[name].name} does not decrypt")
            key = record_keys.setdefault(
                rule.policy, RecordKey(snapshot.by_name[rule.policy], sobject.key, record.id[:15])
            )
            values[name] = plan_value(key, rule, sobject.schema.fields[name], value)
        self._keys.run(encrypt_values(self._keys.manager, snapshot, list(values.values())))
        return values

    def _decrypt(self, text: str) -> str | None:
        """Returns the text as a reader sees it, or None unless it has tokens and all of them decrypt."""
        found = tokens_in_text(text)
        values = self._keys.decrypt(found)
        if not found or values.keys() != set(found):
            return None
        return tokens.PATTERN.sub(lambda match: values[match[1].decode()].encode(), text.encode()).decode()
