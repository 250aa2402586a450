"""Tells what each stored value of a protected field is: a valid token, plaintext, a copy and so on.

Tokens are decrypted to check them, but no decrypted value leaves this module.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from sqlalchemy import Connection

from cpod.catalog import erasures, records
from cpod.catalog.policies import owners_of_pages
from cpod.crypto import tokens
from cpod.crypto.pages import page_of
from cpod.crypto.tokens import KEY_REF, ORIGIN_TAG
from cpod.errors import CpodError
from cpod.home import Home
from cpod.org.job_keys import JobKeys, decrypt_token, open_job_keys
from cpod.org.records import ObjectFields, StoredRecord
from cpod.policy import Rule
from cpod.runtime.data_keys import FoundKeys
from cpod.state.snapshot import LoadedPolicy, PolicySnapshot


class ValueKind(StrEnum):
    """What Salesforce stores in a protected field. The values appear in --json and in signed scans."""

    EMPTY = "empty"
    ENCRYPTED = "sealed"  # A valid token, made for this record, field and policy.
    DELETED = "deleted"  # A token whose record was erased, or whose policy was revoked.
    CLEAR = "clear"  # Plaintext.
    DAMAGED = "damaged"  # It has a token's form, but does not decrypt.
    COPIED = "copied"  # A valid token, made for another record, field or policy.
    FORBIDDEN = "forbidden"  # Anything at all in a `forbid` field.


@dataclass(slots=True)
class ClassifiedValue:
    """One field of one record, with what the classifier found in it."""

    record: StoredRecord
    field: str  # As `describe` spells it.
    rule: Rule | None  # What governs this field of this record. None if no `when` matches.
    kind: ValueKind
    stored: str | None = dataclasses.field(repr=False)
    # These three are set only for encrypted and copied values.
    key_ref: str | None = None
    token_policy: str | None = None  # The name of the policy whose key made the token.
    token_origin: str | None = None  # The `object.field` that the token was made for.
    is_unbound: bool = False  # Its key is bound to no record, so it may be a copy that counts as encrypted.
    is_unchecked: bool = False  # Its policy is sealed and locked, so damage would not show.
    has_tokens: bool = False  # It is plaintext, with tokens inside the text.


class _CatalogFacts(NamedTuple):
    """What the catalog says about the tokens of one batch."""

    full_tokens: Mapping[bytes, bytes]  # By what Salesforce stores, which is a reference for a held token.
    policy_ids: Mapping[str, str]  # By the id of a key page.
    record_ids: Mapping[str, str]  # By key reference, for the keys that are bound.
    erased_keys: set[str]


class Classifier:
    """Classifies stored values. The tokens of a sealed policy that `keys` cannot unlock go unchecked."""

    def __init__(self, keys: JobKeys) -> None:
        self.keys = keys
        self._keys = keys.manager

    def snapshot(self) -> PolicySnapshot:
        return self.keys.snapshot()

    def classify(self, sobject: ObjectFields, batch: Sequence[StoredRecord]) -> list[ClassifiedValue]:
        """Returns one result for each record and each of `sobject.fields`.

        An outage of the stores raises `Unavailable`, so that it never looks like damage.
        """
        return self.keys.run(self._classify(sobject, batch))

    async def _classify(self, sobject: ObjectFields, batch: Sequence[StoredRecord]) -> list[ClassifiedValue]:
        snapshot = await self._keys.snapshot()
        if snapshot.policies.selectors(sobject.key) - {each.name.lower() for each in sobject.selectors}:
            raise CpodError(f"The policies for {sobject.name} changed meanwhile. Run the command again.")
        values = [
            _classify_by_form(snapshot, sobject, record, each.name)
            for record in batch
            for each in sobject.fields
        ]
        await self._check_tokens(snapshot, [(value, token) for value, token in values if token])
        return [value for value, _ in values]

    async def _check_tokens(
        self, snapshot: PolicySnapshot, candidates: Sequence[tuple[ClassifiedValue, bytes]]
    ) -> None:
        """Loads the keys of the values that have a token's form, and sets the kind of each."""
        facts = await self._keys.catalog.read(_read_catalog_facts, {token for _, token in candidates})
        policy_of_page = {
            page: snapshot.by_id[policy_id]
            for page, policy_id in facts.policy_ids.items()
            if policy_id in snapshot.by_id
        }
        policy_of_key = {
            token[KEY_REF]: policy_of_page.get(page_of(token[KEY_REF]).decode())
            for token in facts.full_tokens.values()
        }
        locked = await self.keys.find_locked(policy_of_page.values())
        wanted = {ref for ref, loaded in policy_of_key.items() if loaded and loaded.row.id not in locked}
        found = await self._keys.data_keys.find_keys(snapshot, wanted)
        for value, stored in candidates:
            if (token := facts.full_tokens.get(stored)) and (loaded := policy_of_key[token[KEY_REF]]):
                value.is_unchecked = loaded.row.id in locked
                _classify_by_key(value, token, loaded, snapshot, facts, found)
        self._keys.data_keys.ciphers.clear()  # A job meets each record once, so a cache would only grow.


@contextmanager
def open_classifier(home: Home, recipient_key: X25519PrivateKey | None = None) -> Iterator[Classifier]:
    with open_job_keys(home, recipient_key) as keys:
        yield Classifier(keys)


def _classify_by_form(
    snapshot: PolicySnapshot, sobject: ObjectFields, record: StoredRecord, name: str
) -> tuple[ClassifiedValue, bytes | None]:
    """Classifies a value by its text alone, and returns the token too if it has a token's form.

    Such a value counts as damaged until `_classify_by_key` shows otherwise.
    """
    stored = record.values[name.lower()]
    rule = snapshot.policies.governing(sobject.key, name.lower(), record.selectors)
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


def _classify_by_key(
    value: ClassifiedValue,
    token: bytes,
    loaded: LoadedPolicy,
    snapshot: PolicySnapshot,
    facts: _CatalogFacts,
    found: FoundKeys,
) -> None:
    """Marks the value as deleted, encrypted or copied. If its token does not decrypt, it stays damaged."""
    key_ref = token[KEY_REF].decode()
    if loaded.is_ended or token[KEY_REF] in found.deleted or key_ref in facts.erased_keys:
        value.kind, value.is_unchecked = ValueKind.DELETED, False
        return
    if not value.is_unchecked and decrypt_token(token, snapshot, found) is None:
        return
    bound_to, token_rule = facts.record_ids.get(key_ref), loaded.rules_by_tag.get(token[ORIGIN_TAG])
    is_own_key = bound_to in (
        None,
        value.record.id[:15],
    )  # A walk binds a key to the first record that has it.
    is_own_rule = token_rule is not None and token_rule == value.rule
    value.kind = ValueKind.ENCRYPTED if is_own_key and is_own_rule else ValueKind.COPIED
    value.key_ref, value.token_policy, value.is_unbound = key_ref, loaded.row.name, bound_to is None
    value.token_origin = token_rule.origin if token_rule else None


def _read_catalog_facts(db: Connection, stored: set[bytes]) -> _CatalogFacts:
    held = records.find_held_tokens(db, [token.decode() for token in stored if tokens.is_reference(token)])
    full_tokens = {token: token for token in stored if not tokens.is_reference(token)}
    full_tokens |= {reference.encode(): token.encode() for reference, token in held.items()}
    key_refs = {token[KEY_REF].decode() for token in full_tokens.values()}
    page_ids = list({page_of(key_ref.encode()).decode() for key_ref in key_refs})
    return _CatalogFacts(
        full_tokens,
        owners_of_pages(db, page_ids),
        records.records_of_keys(db, key_refs),
        erasures.erased_among(db, key_refs),
    )
