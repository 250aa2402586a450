"""What every fragment store offers. Arguments and results are plain JSON, so they can cross a network."""

from enum import StrEnum
from typing import Protocol

from cpod_keystore.protocol.statements import Json

MAX_LEASE_SECONDS = 3600
MAX_HASHES_PER_CALL = 200_000

# Refusals that a caller tells apart from an outage.
TOO_LATE = "the term comes too late: the policy's keys have already ended here"
NO_FRAGMENT = "the fragment was missing or damaged, so its destruction cannot be attested"


class StoreError(Exception):
    """The store cannot or will not do this. It never means that a fragment was destroyed."""


class FragmentState(StrEnum):
    """What a store has of one key."""

    PRESENT = "held"
    DESTROYING = "destroying"  # An order has arrived, and no receipt has been signed.
    DESTROYED = "destroyed"
    MISSING = "missing"
    CORRUPT = "corrupt"
    UNREACHABLE = "unreachable"


class FragmentStore(Protocol):
    def put(self, manifest: Json, fragment: str) -> None:
        """Keeps the fragment (hex) that a signed manifest places here. It is durable on return."""

    def acquire(self, key_id: str, holder: str, seconds: float) -> Json:
        """Records a lease and returns `{"fragment": hex}`, or returns `{"receipt": …}`."""

    def renew(self, key_ids: list[str], holder: str, seconds: float) -> Json:
        """Returns `{"leased": {key id: commitment}, "receipts": {key id: …}}`. Other keys get no lease."""

    def release(self, key_ids: list[str], holder: str) -> None:
        """Notes that the holder has dropped these keys."""

    def lease_remaining(self, key_id: str) -> float:
        """Seconds until the last lease on the key ends; 0 if there is none."""

    def inspect(self, key_id: str) -> Json:
        """Returns `{"holding": …}`, with `"commitment"` if held and `"receipt"` if destroyed."""

    def manifests(self, policy_ids: list[str]) -> list[Json]:
        """The manifest of every generation of these policies that was ever placed here."""

    def destroy(self, manifest: Json, order: Json) -> Json:
        """Destroys the fragment and returns the receipt. Calling again resumes, or gives the same receipt."""

    def catch_up(self, manifest: Json, evidence: list[Json]) -> Json:
        """Like `destroy`, given one approved Term that has fallen due, or n-k+1 stores' receipts."""

    def set_roster(self, chain: list[Json]) -> None:
        """Takes every Roster from the first on, if they extend those that it has. It may be sent again."""

    def rosters(self) -> list[Json]:
        """Every Roster that it has, oldest first. It obeys the last."""

    def set_term(self, term: Json) -> None:
        """Puts a signed Term in force. It is durable on return, and may be sent again."""

    def terms(self, policy_ids: list[str]) -> list[Json]:
        """The Term of each of these policies that has one: the one that ended it here, or else the newest."""

    def clock(self) -> float:
        """The store's time, in seconds since 1970."""

    def leases_ended(self, key_id: str) -> Json:
        """Returns a LeasesEnded. Refuses unless the fragment is destroyed and no lease runs."""

    def challenge(self, manifest: Json, nonce: str) -> Json:
        """Looks for the fragment on the disk and returns an Attestation."""

    def witness(self, checkpoint: Json, start: int, hashes: list[str]) -> Json:
        """Returns a Cosignature. `hashes` (hex) are the log's leaf hashes from position `start` on."""

    def witnessed(self, start: int, limit: int) -> Json:
        """Returns `{"checkpoint": the longest countersigned or None, "hashes": […]}`."""
