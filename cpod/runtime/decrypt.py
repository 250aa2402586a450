"""From tokens to values."""

from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

from cpod.caching import trim_cache
from cpod.catalog import records
from cpod.catalog.policies import owners_of_pages
from cpod.crypto import tokens
from cpod.crypto.pages import page_of
from cpod.crypto.tokens import KEY_REF, ORIGIN_TAG, REFERENCE_LENGTH, InvalidToken
from cpod.policy import RESTRICTED, Rule
from cpod.runtime.data_keys import FoundKeys
from cpod.runtime.manager import KeyManager
from cpod.state.permissions import UNRESTRICTED, Permissions
from cpod.state.snapshot import PolicySnapshot

UNREADABLE = "[unreadable]"
_MAX_HELD = 100_000
_MAX_PAGES = 100_000
_TAG_OF = itemgetter(ORIGIN_TAG)


class AccessCounts(NamedTuple):
    """Numbers of values, by origin."""

    decrypted: dict[str, int]
    restricted: dict[str, int]


class Requester(NamedTuple):
    """Whom tokens are opened for."""

    get_permissions: Callable[[PolicySnapshot], Awaitable[Permissions]]
    record_access: Callable[[AccessCounts], None]
    is_always_recorded: bool = False  # Otherwise only once some policy has access rules.


class _Hidden(NamedTuple):
    rule: Rule | None
    is_locked: bool


@dataclass(slots=True)
class DecryptCounts:
    """What one reply's tokens came to."""

    opened: int = 0
    deleted: int = 0
    unreadable: int = 0
    restricted: int = 0


class Decryptor:
    def __init__(self, keys: KeyManager) -> None:
        self._keys = keys
        self._held: dict[bytes, bytes] = {}
        self._owners: dict[str, str] = {}  # Policy ids by page id.

    async def decrypt(
        self, found: list[bytes], tally: DecryptCounts, reader: Requester | None = None
    ) -> Sequence[bytes | None]:
        """A value for each token, in UTF-8. None is a deleted one; an outage raises Unavailable instead."""
        whole = await self._with_held(found)
        view = await self._keys.snapshot()
        permit = await reader.get_permissions(view) if reader else UNRESTRICTED
        suspended = {entry.row.name for entry in view.suspended_policies()}
        hidden = await self._hidden(whole, view, permit, suspended) if suspended or permit.hidden else {}
        openable = (
            [t for t in whole if t not in hidden or not hidden[t].is_locked] if permit.locked else whole
        )
        values, failed = await self._unseal(openable, view, tally)
        if permit.locked:  # The catalog may have been edited to give a sealed page another owner.
            locked = {view.by_name[name].row.id for name in permit.locked}
            owners = self._keys.data_keys.sealed_pages
            hidden |= {t: _Hidden(None, True) for t in openable if owners.get(page_of(t[KEY_REF])) in locked}
        shown, masked = openable, []
        if hidden or failed:
            opened = dict(zip(openable, values, strict=True))
            masks = {t: _mask(how, opened.get(t)) for t, how in hidden.items() if t not in failed}
            values = list(map((opened | masks).get, whole))
            shown = [token for token in whole if token not in masks and token not in failed]
            masked = [token for token in whole if token in masks]
        tally.opened += len(shown)
        tally.restricted += len(masked)
        if reader and (view.has_access_control or reader.is_always_recorded):
            reader.record_access(AccessCounts(_by_origin(shown, view), _by_origin(masked, view)))
        return values

    async def _unseal(
        self, whole: list[bytes], view: PolicySnapshot, tally: DecryptCounts
    ) -> tuple[Sequence[bytes | None], set[bytes]]:
        """Also returns the tokens that are deleted or unreadable, whose values are stand-ins."""
        keyring = self._keys.data_keys
        keyring.leases.expire()
        with suppress(InvalidToken):
            return tokens.decrypt_all(whole, keyring.ciphers, view.associated_data_by_tag), set()
        keys = await keyring.find_keys(
            view, {token[KEY_REF] for token in whole if len(token) != REFERENCE_LENGTH}
        )
        with suppress(InvalidToken):
            return tokens.decrypt_all(whole, keys.ciphers, view.associated_data_by_tag), set()
        failed: set[bytes] = set()
        return [_open_one(token, keys, view, tally, failed) for token in whole], failed

    async def _hidden(
        self, whole: list[bytes], view: PolicySnapshot, permit: Permissions, suspended: set[str]
    ) -> dict[bytes, _Hidden]:
        """The tokens to hide. A token belongs to the policy whose key sealed it."""
        tags = view.tags_of(permit.hidden) | view.tags_of(suspended)
        page_ids = {
            token: page_of(token[KEY_REF]).decode()
            for token in whole
            if not tokens.is_reference(token) and token[ORIGIN_TAG] in tags
        }
        owners = await self._owners_of(set(page_ids.values()))
        hidden = {}
        for token, page in page_ids.items():
            entry = view.by_id.get(owners.get(page, ""))
            rule = entry.rules_by_tag.get(token[ORIGIN_TAG]) if entry else None
            if rule is None:  # Its key may be in memory all the same, from before a restore.
                hidden[token] = _Hidden(None, is_locked=False)
            elif rule.policy in permit.hidden or rule.policy in suspended:
                hidden[token] = _Hidden(rule, rule.policy in permit.locked)
        return hidden

    async def _owners_of(self, page_ids: set[str]) -> dict[str, str]:
        owners = {page: self._owners[page] for page in page_ids if page in self._owners}
        if missing := list(page_ids - owners.keys()):
            owners |= await self._keys.catalog.read(owners_of_pages, missing)
            self._owners |= owners
            trim_cache(self._owners, _MAX_PAGES)
        return owners

    async def _with_held(self, found: list[bytes]) -> list[bytes]:
        """Replaces each reference with the token that it stands for, where the catalog has it."""
        if REFERENCE_LENGTH not in map(len, found):
            return found
        whole = list(map(self._held.get, found, found))
        if REFERENCE_LENGTH not in map(len, whole):
            return whole
        missing = {token.decode() for token in whole if len(token) == REFERENCE_LENGTH}
        stored = await self._keys.catalog.read(records.find_held_tokens, missing)
        if tokens.TOMBSTONE_LENGTH in map(len, stored.values()):
            await self._keys.follow()  # With an erased key still in memory, it would read as damaged.
        fetched = {reference.encode(): token.encode() for reference, token in stored.items()}
        self._held.update(fetched)
        trim_cache(self._held, _MAX_HELD)
        return list(map(fetched.get, whole, whole))


def _mask(how: _Hidden, value: bytes | None) -> bytes:
    if how.rule is None:
        return RESTRICTED.encode()
    return (how.rule.blind_mask if value is None else how.rule.masked(value.decode())).encode()


def _by_origin(found: list[bytes], view: PolicySnapshot) -> dict[str, int]:
    if not found:
        return {}
    return {view.names_by_tag[tag]: count for tag, count in Counter(map(_TAG_OF, found)).items()}


def _open_one(
    token: bytes, keys: FoundKeys, view: PolicySnapshot, tally: DecryptCounts, failed: set[bytes]
) -> bytes | None:
    if entry := keys.deleted.get(token[KEY_REF]):
        failed.add(token)
        tally.deleted += 1
        rule = entry.rules_by_tag.get(token[ORIGIN_TAG])
        return rule.when_deleted.encode() if rule and rule.when_deleted is not None else None
    if cipher := keys.ciphers.get(token[KEY_REF]):
        for origin in view.origins_by_tag.get(token[ORIGIN_TAG], ()):
            with suppress(InvalidToken):
                return tokens.decrypt(cipher, origin, token)
    failed.add(token)
    tally.unreadable += 1
    return UNREADABLE.encode()
