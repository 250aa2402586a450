"""A job's access to data keys, for code that is not asynchronous."""

import asyncio
from collections.abc import Collection, Coroutine, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from cpod import logs
from cpod.catalog import records
from cpod.crypto import tokens
from cpod.crypto.tokens import KEY_REF, ORIGIN_TAG, InvalidToken
from cpod.home import Home
from cpod.runtime.data_keys import FoundKeys
from cpod.runtime.manager import KeyManager
from cpod.state.snapshot import LoadedPolicy, PolicySnapshot

T = TypeVar("T")


class JobKeys:
    """The same `KeyManager` as a proxy has, on an event loop in another thread. `open_job_keys` makes one.

    No access rule and no suspension applies here, so a job must not show what it decrypts.
    """

    def __init__(
        self, manager: KeyManager, loop: asyncio.AbstractEventLoop, recipient_key: X25519PrivateKey | None
    ) -> None:
        self.manager = manager
        self._loop = loop
        self._recipient_key = recipient_key

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        """Runs a coroutine on the manager's loop, and waits for its result."""
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def snapshot(self) -> PolicySnapshot:
        """Returns the policies as they are now. They may change during a job."""
        return self.run(self.manager.snapshot())

    def decrypt(self, stored: Collection[str]) -> dict[str, str]:
        """Returns the value of each token or reference that decrypts. Raises PolicyLocked or Unavailable."""
        return self.run(self._decrypt(stored)) if stored else {}

    async def find_locked(self, policies: Iterable[LoadedPolicy]) -> set[str]:
        """Tries to unlock each live policy once, and returns the ids of those that stay locked."""
        by_id = {loaded.row.id: loaded for loaded in policies}
        return {
            policy_id
            for policy_id, loaded in by_id.items()
            if not loaded.is_ended and not await self.manager.unlock(loaded, self._recipient_key)
        }

    async def _decrypt(self, stored: Collection[str]) -> dict[str, str]:
        snapshot = await self.manager.snapshot()
        await self.find_locked(snapshot.sealed_policies)
        references = {token for token in stored if tokens.is_reference(token.encode())}
        held = await self.manager.catalog.read(records.find_held_tokens, references)
        whole = {
            token: held.get(token, token).encode()
            for token in stored
            if token in held or token not in references
        }
        found = await self.manager.data_keys.find_keys(snapshot, {token[KEY_REF] for token in whole.values()})
        values = {token: decrypt_token(text, snapshot, found) for token, text in whole.items()}
        return {token: value.decode() for token, value in values.items() if value is not None}


@contextmanager
def open_job_keys(home: Home, recipient_key: X25519PrivateKey | None = None) -> Iterator[JobKeys]:
    """Yields keys that take leases and follow policy changes. `recipient_key` unlocks sealed policies."""
    logs.ensure_configured()

    async def start() -> KeyManager:
        return await KeyManager(home).__aenter__()

    with ThreadPoolExecutor(1, "cpod-keys") as thread:
        loop = asyncio.new_event_loop()
        running = thread.submit(loop.run_forever)
        try:
            keys = JobKeys(asyncio.run_coroutine_threadsafe(start(), loop).result(), loop, recipient_key)
            try:
                yield keys
            finally:
                keys.run(keys.manager.__aexit__())
        finally:
            loop.call_soon_threadsafe(loop.stop)
            running.result()
            loop.close()


def decrypt_token(token: bytes, snapshot: PolicySnapshot, found: FoundKeys) -> bytes | None:
    """Returns a whole token's value, or None if its key is not among those found or it is damaged."""
    if cipher := found.ciphers.get(token[KEY_REF]):
        for origin in snapshot.origins_by_tag.get(token[ORIGIN_TAG], ()):
            with suppress(InvalidToken):
                return tokens.decrypt(cipher, origin, token)
    return None
