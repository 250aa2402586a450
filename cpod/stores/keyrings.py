"""The stores' copies of keyrings: sending them, listing them and fetching them back."""

import base64
import hashlib
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, NamedTuple

from cpod.errors import Unavailable
from cpod.stores.identity import DeploymentIdentity
from cpod.stores.quorum import READ_TIMEOUT_SECONDS, WRITE_TIMEOUT_SECONDS, Quorum, StoreAnswers
from cpod_keystore.protocol.formats import MAX_KEYRING_BYTES, KeyringHeader, Manifest
from cpod_keystore.protocol.statements import Document, MalformedDocument
from cpod_keystore.protocol.store import KEYRING_CHUNK_BYTES, FragmentStore, StoreErrorCode


class KeyHistory(Document):
    """What an older catalog needs beside a keyring, and may find nowhere else."""

    type: Literal["cpod/key-history/v1"] = "cpod/key-history/v1"
    # The keyring's own generation, last, and the one before it. Any other that it leaves out is destroyed at
    # all of its stores.
    manifests: tuple[Manifest, ...]
    recipients: str | None  # The list of recipients of a sealed key, as JSON.


class KeyringBundle(NamedTuple):
    """All that the stores keep for one keyring."""

    sequence: int
    history: KeyHistory
    keyring: bytes

    @property
    def manifest(self) -> Manifest:
        return self.history.manifests[-1]

    def to_content(self) -> bytes:
        return self.history.to_json().encode() + b"\n" + self.keyring


@dataclass(slots=True)
class KnownKeyrings:
    """What the stores within reach say about one policy's keyrings."""

    kept_at: dict[KeyringHeader, set[str]] = field(default_factory=dict)  # The stores that have the content.
    answered: frozenset[str] = frozenset()  # The stores that could say. One of the first release cannot.

    @property
    def highest_sequence(self) -> int:
        return max((header.sequence for header in self.kept_at), default=0)

    def newest_first(self) -> list[KeyringHeader]:
        return sorted(self.kept_at, key=lambda each: (each.sequence, len(self.kept_at[each])), reverse=True)


class KeyringDelivery(NamedTuple):
    """What came of sending a keyring to its key's stores."""

    header: KeyringHeader
    answers: StoreAnswers[None]

    @property
    def outdated_stores(self) -> frozenset[str]:
        """The stores that run the first release, which keeps no keyrings."""
        return self.answers.failed_with(StoreErrorCode.UNKNOWN_REQUEST)


def quorum_of(manifest: Manifest) -> int:
    """How many stores must have a keyring. Two such groups overlap, and so does one with any k stores."""
    return max(manifest.k, manifest.receipts_needed)


def digest_of_recipients(recipients: str | None) -> str | None:
    return recipients and hashlib.sha256(recipients.encode()).hexdigest()


class KeyringCopies:
    """The part of `StoreCluster` that concerns keyrings. No store is trusted: all is checked by signature."""

    def __init__(self, identity: DeploymentIdentity, quorum: Quorum) -> None:
        self._identity, self._quorum = identity, quorum

    def send(self, bundle: KeyringBundle, only_to: Collection[str] | None = None) -> KeyringDelivery:
        """Gives a keyring to its key's stores, or to some of them. It does not raise when stores fail."""
        manifest, content = bundle.manifest, bundle.to_content()
        if len(content) > MAX_KEYRING_BYTES:
            raise Unavailable(
                f"The keyring of policy {manifest.policy} has outgrown {MAX_KEYRING_BYTES:,} bytes."
            )
        header = self._identity.sign(
            KeyringHeader(
                policy_id=manifest.policy_id,
                key_id=manifest.key_id,
                sequence=bundle.sequence,
                keyring=hashlib.sha256(bundle.keyring).hexdigest(),
                recipients=digest_of_recipients(bundle.history.recipients),
                size=len(content),
                sha256=hashlib.sha256(content).hexdigest(),
            )
        )
        stores = [place.store for place in manifest.placements if only_to is None or place.store in only_to]
        total: StoreAnswers[None] = StoreAnswers(dict.fromkeys(stores))
        for offset in range(0, len(content), KEYRING_CHUNK_BYTES):
            chunk = base64.b64encode(content[offset : offset + KEYRING_CHUNK_BYTES]).decode()
            answers = self._quorum.ask(
                total.results, partial(_put, header, offset, chunk), WRITE_TIMEOUT_SECONDS
            )
            total = StoreAnswers(
                answers.results, total.failures | answers.failures, total.codes | answers.codes
            )
        return KeyringDelivery(header, total)

    def list_known(self, policy_ids: list[str]) -> dict[str, KnownKeyrings]:
        """The keyrings that any store knows of, by policy id."""
        trust = self._identity.trust()

        def fetch(_: str, store: FragmentStore) -> list[tuple[KeyringHeader, bool]]:
            listed = store.keyrings(policy_ids)
            return [(KeyringHeader.from_dict(each["header"]), each["has_content"] is True) for each in listed]

        stores = [store.id for store in trust.stores] if policy_ids else []
        results = self._quorum.ask(stores, fetch, READ_TIMEOUT_SECONDS).results
        kept_at: defaultdict[KeyringHeader, set[str]] = defaultdict(set)
        for store_id, listed in results.items():
            for header, has_content in listed:
                kept_at[header].update([store_id] if has_content else [])
        known = {policy_id: KnownKeyrings(answered=frozenset(results)) for policy_id in policy_ids}
        for header, holders in kept_at.items():
            if header.policy_id in known and header.is_signed_by(trust.deployment_key):
                known[header.policy_id].kept_at[header] = holders
        return known

    def fetch(self, header: KeyringHeader, stores: Collection[str]) -> KeyringBundle | None:
        """A keyring from the first of these stores that has it intact, or None if none has."""
        for store_id in sorted(stores):
            content = b""
            while len(content) < header.size:
                get = partial(_get, header, len(content))
                if not (
                    chunk := self._quorum.ask([store_id], get, WRITE_TIMEOUT_SECONDS).results.get(store_id)
                ):
                    break
                content += chunk
            if hashlib.sha256(content).hexdigest() == header.sha256:
                history, _, keyring = content.partition(b"\n")
                with suppress(MalformedDocument):
                    return KeyringBundle(header.sequence, KeyHistory.from_json(history), keyring)
        return None


def _put(header: KeyringHeader, offset: int, chunk: str, _: str, store: FragmentStore) -> None:
    store.put_keyring(header.to_dict(), offset, chunk)


def _get(header: KeyringHeader, offset: int, _: str, store: FragmentStore) -> bytes:
    chunk = base64.b64decode(store.get_keyring(header.to_dict(), offset))
    # A store that gave a byte at a time would keep the caller waiting for ever.
    return chunk if len(chunk) == min(KEYRING_CHUNK_BYTES, header.size - offset) else b""
