"""From tokens to values."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from cpod.caching import trim
from cpod.crypto import tokens
from cpod.crypto.pages import page_of
from cpod.crypto.tokens import KEY_REF, ORIGIN_TAG, InvalidToken
from cpod.keys.catalog import records
from cpod.keys.catalog.policies import owners_of_pages
from cpod.keys.keyring import Found
from cpod.keys.manager import KeyManager
from cpod.keys.view import Entry, View
from cpod.policy import RESTRICTED, Rule

UNREADABLE = "[unreadable]"
_MAX_HELD = 100_000
_MAX_PAGES = 100_000

# Which policies' values a reader gets only as masks.
Withheld = Callable[[View], Iterable[Entry]]


@dataclass(slots=True)
class Tally:
    """What one reply's tokens came to."""

    opened: int = 0
    deleted: int = 0
    unreadable: int = 0
    restricted: int = 0


class Opener:
    def __init__(self, keys: KeyManager) -> None:
        self._keys = keys
        self._held: dict[bytes, bytes] = {}
        self._owners: dict[str, str] = {}  # Policy ids by page id.

    async def open(
        self, found: list[bytes], tally: Tally, withheld: Withheld = View.suspended
    ) -> Sequence[bytes | None]:
        """A value for each token, in UTF-8. None is a deleted one; an outage raises Unavailable instead."""
        whole = await self._with_held(found)
        view = await self._keys.view()
        hidden = {entry.row.id: entry for entry in withheld(view)}
        masks = await self._masks(whole, hidden) if hidden else {}
        keyring = self._keys.keyring
        keyring.leases.expire()
        try:
            values = tokens.unseal_all(whole, keyring.ciphers, view.associated)
        except InvalidToken:
            keys = await keyring.find(
                view, {token[KEY_REF] for token in whole if not tokens.is_reference(token)}
            )
            try:
                values = tokens.unseal_all(whole, keys.ciphers, view.associated)
            except InvalidToken:
                return [_open_one(token, keys, view, tally, masks) for token in whole]
        if masks:
            return [_shown(token, value, tally, masks) for token, value in zip(whole, values, strict=True)]
        tally.opened += len(values)
        return values

    async def _masks(self, whole: list[bytes], hidden: dict[str, Entry]) -> dict[bytes, Rule | None]:
        """The tokens to hide, each with its rule. A token belongs to the policy whose key sealed it."""
        tags = {tag for entry in hidden.values() for tag in entry.rules}
        page_ids = {
            token: page_of(token[KEY_REF]).decode()
            for token in whole
            if not tokens.is_reference(token) and token[ORIGIN_TAG] in tags
        }
        owners = {page: self._owners[page] for page in page_ids.values() if page in self._owners}
        if missing := list(set(page_ids.values()) - owners.keys()):
            owners |= await self._keys.catalog.read(owners_of_pages, missing)
            self._owners |= owners
            trim(self._owners, _MAX_PAGES)
        masks: dict[bytes, Rule | None] = {}
        for token, page in page_ids.items():
            if page not in owners:  # Its key may be in memory all the same, from before a restore.
                masks[token] = None
            elif entry := hidden.get(owners[page]):
                masks[token] = entry.rules.get(token[ORIGIN_TAG])
        return masks

    async def _with_held(self, found: list[bytes]) -> list[bytes]:
        """Replaces each reference with the token that it stands for, where the catalog has it."""
        if tokens.REFERENCE_LENGTH not in map(len, found):
            return found
        whole = list(map(self._held.get, found, found))
        if tokens.REFERENCE_LENGTH not in map(len, whole):
            return whole
        missing = {token.decode() for token in whole if tokens.is_reference(token)}
        stored = await self._keys.catalog.read(records.find_held, missing)
        fetched = {reference.encode(): token.encode() for reference, token in stored.items()}
        self._held.update(fetched)
        trim(self._held, _MAX_HELD)
        return list(map(fetched.get, whole, whole))


def _shown(token: bytes, value: bytes, tally: Tally, masks: dict[bytes, Rule | None]) -> bytes:
    if token not in masks:
        tally.opened += 1
        return value
    tally.restricted += 1
    rule = masks[token]
    return (rule.masked(value.decode()) if rule else RESTRICTED).encode()


def _open_one(
    token: bytes, keys: Found, view: View, tally: Tally, masks: dict[bytes, Rule | None]
) -> bytes | None:
    if entry := keys.deleted.get(token[KEY_REF]):
        tally.deleted += 1
        rule = entry.rules.get(token[ORIGIN_TAG])
        return rule.when_deleted.encode() if rule and rule.when_deleted is not None else None
    if cipher := keys.ciphers.get(token[KEY_REF]):
        for origin in view.origins_by_tag.get(token[ORIGIN_TAG], ()):
            with suppress(InvalidToken):
                return _shown(token, tokens.unseal(cipher, origin, token), tally, masks)
    tally.unreadable += 1
    return UNREADABLE.encode()
