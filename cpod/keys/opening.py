"""From tokens to values."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from cpod.caching import trim
from cpod.crypto import tokens
from cpod.crypto.tokens import KEY_REF, ORIGIN_TAG, InvalidToken
from cpod.keys.catalog import records
from cpod.keys.keyring import Found
from cpod.keys.manager import KeyManager
from cpod.keys.view import View

UNREADABLE = "[unreadable]"
_MAX_HELD = 100_000


@dataclass(slots=True)
class Tally:
    """What one reply's tokens came to."""

    opened: int = 0
    deleted: int = 0
    unreadable: int = 0


class Opener:
    def __init__(self, keys: KeyManager) -> None:
        self._keys = keys
        self._held: dict[bytes, bytes] = {}

    async def open(self, found: list[bytes], tally: Tally) -> Sequence[bytes | None]:
        """A value for each token, in UTF-8. None is a deleted one; an outage raises Unavailable instead."""
        whole = await self._with_held(found)
        view = await self._keys.view()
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
                return [_open_one(token, keys, view, tally) for token in whole]
        tally.opened += len(values)
        return values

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


def _open_one(token: bytes, keys: Found, view: View, tally: Tally) -> bytes | None:
    if entry := keys.deleted.get(token[KEY_REF]):
        tally.deleted += 1
        rule = entry.rules.get(token[ORIGIN_TAG])
        return rule.when_deleted.encode() if rule and rule.when_deleted is not None else None
    if cipher := keys.ciphers.get(token[KEY_REF]):
        for origin in view.origins_by_tag.get(token[ORIGIN_TAG], ()):
            with suppress(InvalidToken):
                value = tokens.unseal(cipher, origin, token)
                tally.opened += 1
                return value
    tally.unreadable += 1
    return UNREADABLE.encode()
