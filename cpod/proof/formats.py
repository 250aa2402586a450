"""The documents that an auditor sees. docs/spec/proof.md specifies them."""

import builtins
from typing import Annotated, ClassVar, Generic, Literal, Self, TypeVar, get_args

from pydantic import Field, model_validator

from cpod.proof.disclosures import Export, Migration, Release, Scan
from cpod.proof.erasures import Erasure, ErasureRequest, NamesLastRequest
from cpod_keystore.protocol.approvals import Roster
from cpod_keystore.protocol.formats import (
    Attestation,
    Checkpoint,
    Cosignature,
    DestructionSchedule,
    LeasesEnded,
    Manifest,
    Order,
    Receipt,
    StoreIdentity,
)
from cpod_keystore.protocol.statements import Count, Document, Hex32, Label, Statement, Time

MAX_DER_BYTES = 2**16

Der = Annotated[str, Field(pattern=r"^([0-9a-f]{2})+$", max_length=2 * MAX_DER_BYTES)]  # DER, in hex.
HashPath = Annotated[tuple[Hex32, ...], Field(max_length=54)]  # A proof in the log's Merkle tree.
Entry = TypeVar("Entry", bound=Statement)
Kind = TypeVar("Kind", bound=Statement)


class Trust(Document):
    """A trust file: the public keys that an auditor pins beforehand, and checks proofs against."""

    type: Literal["cpod/trust/v1"] = "cpod/trust/v1"
    deployment_key: Hex32
    stores: tuple[StoreIdentity, ...]
    authorities: tuple[Der, ...] = ()  # Certificates that vouch for timestamps.
    rosters: tuple[Roster, ...] = ()  # The operators, from the first roster on.


class Coverage(Document):
    """The fields of one object that a policy protected, and in how many records."""

    object: Label
    fields: tuple[Label, ...]
    records: Count

    def __str__(self) -> str:
        noun = "record" if self.records == 1 else "records"
        return f"{self.object}, {self.records:,} {noun}: {', '.join(self.fields)}"


class Completion(NamesLastRequest):
    """The deployment's statement that a policy's destruction is complete.

    It lists all of the policy's generations, and what they protected.
    """

    type: Literal["cpod/completion/v1"] = "cpod/completion/v1"
    policy_id: Label
    policy: Label
    customer: Label | None
    manifests: tuple[Hex32, ...]  # Their digests, oldest first.
    coverage: tuple[Coverage, ...]
    completed_at: Time


class Gap(Statement):
    """The deployment's statement that a restored catalog lacks log entries which stores had witnessed."""

    type: Literal["cpod/gap/v1"] = "cpod/gap/v1"
    policy_id: None = None  # Nobody can tell any longer which policies they were about.
    first: Count  # The position of the first lost entry.
    lost: Count  # How many there are.
    noticed_at: Time


# The deployment's statements that a proof discloses. A kind that is listed here is collected from the log,
# and its signature, policy and inclusion are checked. It needs a `policy_id`, which is None if it concerns
# every policy, and must name nothing that an auditor should not see.
Event = Order | DestructionSchedule | Erasure | ErasureRequest | Gap | Scan | Migration | Release | Export
EVENT_KINDS: tuple[type[Event], ...] = get_args(Event)


class Logged(Document, Generic[Entry]):
    """A statement with its position in the audit log, and the Merkle path that shows it to be there."""

    entry: Entry
    position: Count
    path: HashPath


class Generation(Document):
    """One destroyed key: its manifest, the stores' receipts, and their word that its leases ended."""

    manifest: Logged[Manifest]
    receipts: tuple[Logged[Receipt], ...]
    leases: tuple[Logged[LeasesEnded], ...]


class Witnessed(Document):
    """A checkpoint with the stores' countersignatures. An auditor saves one to check later proofs by."""

    type: Literal["cpod/witnessed/v1"] = "cpod/witnessed/v1"
    checkpoint: Checkpoint
    cosignatures: tuple[Cosignature, ...]


class Consistency(Document):
    """An earlier checkpoint, and the hashes that show the proof's log to extend it."""

    checkpoint: Checkpoint
    path: HashPath


class Proof(Statement):
    """The signed evidence that keys were destroyed. It is the content of proof.json.

    It has one of two subjects. With a `completion`, it shows that all of a policy's keys are destroyed. With
    a `successor`, the manifest of the key that is still in use, it shows that the earlier keys are destroyed,
    and with them the records that its erasures list.

    Every `Logged` statement is tied to `checkpoint`, the signed head of the audit log. `limits` are the
    sentences that say what this proof cannot show.
    """

    MAX_BYTES: ClassVar[int] = 256 * 2**20

    type: Literal["cpod/proof/v1"] = "cpod/proof/v1"
    completion: Logged[Completion] | None
    successor: Logged[Manifest] | None
    generations: Annotated[tuple[Generation, ...], Field(min_length=1)]
    events: tuple[Logged[Annotated[Event, Field(discriminator="type")]], ...]
    checkpoint: Checkpoint
    cosignatures: tuple[Cosignature, ...]
    rosters: tuple[Roster, ...] = ()
    since: Consistency | None
    timestamp: Der | None  # An RFC 3161 response over the checkpoint.
    limits: tuple[Label, ...]

    @model_validator(mode="after")
    def _has_one_subject(self) -> Self:
        if (self.completion is None) == (self.successor is None):
            raise ValueError("a proof has either a completion or a successor")
        return self

    @property
    def manifests(self) -> list[Manifest]:
        """The manifests of the destroyed generations, oldest first."""
        return [generation.manifest.entry for generation in self.generations]

    @property
    def policy(self) -> str:
        return self.manifests[0].policy

    @property
    def policy_id(self) -> str:
        return self.manifests[0].policy_id

    def events_of(self, kind: builtins.type[Kind]) -> list[Kind]:
        """Returns the events of one kind, in the order in which the proof lists them."""
        return [logged.entry for logged in self.events if isinstance(logged.entry, kind)]


class Answer(Document):
    """What the stores signed about their fragments when an auditor challenged them with a nonce."""

    type: Literal["cpod/answer/v1"] = "cpod/answer/v1"
    policy_id: Label
    attestations: tuple[Attestation, ...]
