"""The documents that an auditor sees. docs/proof.md specifies them."""

from typing import Annotated, Generic, Literal, TypeVar

from pydantic import Field

from cpod_keystore.formats import Manifest, Order, Receipt, StoreIdentity
from cpod_keystore.statements import Count, Document, Hex32, Label, Statement, Time

# These sentences are part of the format: a proof that words them otherwise fails.
LIMITS = (
    "A signature is its signer's word. No proof can show that nobody copied a fragment, a key or a value "
    "before the destruction. A backup of k stores' folders brings the key back.",
    "Where one party runs the deployment and its stores, as with embedded stores, every signature is that "
    "party's word.",
    "Overwriting a file may not reach old blocks on an SSD, on a copy-on-write file system or in a snapshot.",
    "Keys and values were in the memory of cpod's processes, which cannot be reliably wiped and may have "
    "been swapped or dumped.",
    "Values that were stored in the clear, written around cpod or kept by a client are not covered.",
    "The objects, fields, record counts and the end of leases are stated by the deployment alone. Times come "
    "from the signers' own clocks. Nobody else has witnessed the log.",
    "The ciphertext still exists. It stays unreadable only as long as RSA-3072 and AES-256 stay unbroken.",
)

Entry = TypeVar("Entry", bound=Statement)


class Trust(Document):
    """The public keys that an auditor pins beforehand."""

    type: Literal["cpod/trust/v1"] = "cpod/trust/v1"
    deployment_key: Hex32
    stores: tuple[StoreIdentity, ...]


class Coverage(Document):
    object: Label
    fields: tuple[Label, ...]
    records: Count

    def __str__(self) -> str:
        noun = "record" if self.records == 1 else "records"
        return f"{self.object}, {self.records:,} {noun}: {', '.join(self.fields)}"


class Completion(Statement):
    """The deployment's word that these are all of the policy's generations and that no lease remains."""

    type: Literal["cpod/completion/v1"] = "cpod/completion/v1"
    policy_id: Label
    policy: Label
    customer: Label | None
    manifests: tuple[Hex32, ...]
    coverage: tuple[Coverage, ...]
    completed_at: Time


class Checkpoint(Statement):
    type: Literal["cpod/checkpoint/v1"] = "cpod/checkpoint/v1"
    size: Count
    root: Hex32
    signed_at: Time


class Logged(Document, Generic[Entry]):
    """A statement with the proof that it is in the log."""

    entry: Entry
    position: Count
    path: Annotated[tuple[Hex32, ...], Field(max_length=53)]


class Generation(Document):
    manifest: Logged[Manifest]
    receipts: tuple[Logged[Receipt], ...]


class Proof(Statement):
    type: Literal["cpod/proof/v1"] = "cpod/proof/v1"
    completion: Logged[Completion]
    orders: Annotated[tuple[Logged[Order], ...], Field(min_length=1)]
    generations: Annotated[tuple[Generation, ...], Field(min_length=1)]
    checkpoint: Checkpoint
    limits: tuple[Label, ...]
