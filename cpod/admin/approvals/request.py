"""A request for operators' approval, as it travels in a file, and what an operator is shown of it. No I/O."""

import hashlib
import json
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Literal, Self

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from pydantic import Field

from cpod.errors import CpodError
from cpod.proof.erasures import ErasureConsent
from cpod.state.lost_policies import ConfirmPolicies
from cpod.state.pinned_org import Repin
from cpod_keystore.protocol.approvals import Approvable, Approval, Roster, approvers
from cpod_keystore.protocol.formats import DestructionSchedule, Manifest, Order
from cpod_keystore.protocol.statements import Count, Document, Hex32, Label, Time, now, public_hex

LIFETIME_SECONDS = 3 * 86400
ID_LENGTH = 12


class Unprotect(Approvable):
    """A statement that takes protection away without destroying a key.

    No store is involved, so only cpod checks its approvals.
    """

    type: Literal["cpod/unprotect/v1"] = "cpod/unprotect/v1"
    policy_id: Label
    policy: Label
    action: Literal["drop", "unseal", "loosen", "release", "decrypt", "drop-pages"]
    fields: tuple[Label, ...] = ()  # Object.Field. Empty for the whole policy.
    losses: tuple[str, ...] = ()  # What the command would give up, in words.
    version: Hex32  # Changes whenever the policy is applied, so that an approval serves for one version.


class EraseV1(Approvable):
    """The first release's request to make an erasure final. It names records, so no proof can show it."""

    type: Literal["cpod/erase/v1"] = "cpod/erase/v1"
    policy_id: Label
    policy: Label
    epoch: Count
    records: Count
    first: tuple[str, ...]


class EraseV2(ErasureConsent):
    """An `ErasureConsent` with the record ids that operators are shown.

    Operators sign the consent alone, which has only a salted hash of those ids, so that a proof can show it.
    """

    first: tuple[str, ...]  # The first few records, as "object id".
    salt: Hex32

    @staticmethod
    def hash_shown(first: Sequence[str], salt: str) -> str:
        return hashlib.sha256(json.dumps([salt, *first]).encode()).hexdigest()

    @property
    def consent(self) -> ErasureConsent:
        return ErasureConsent(**{name: getattr(self, name) for name in ErasureConsent.model_fields})

    def subject(self, deployment_key: str) -> str:
        return self.consent.subject(deployment_key)


Erase = EraseV1 | EraseV2
ApprovableStatement = Order | DestructionSchedule | Roster | Unprotect | Erase | Repin | ConfirmPolicies


class ApprovalRequest(Document):
    """A statement that waits for approval, with all that an operator needs to judge it.

    It can be exported to a file and signed on a machine that has no home. Operators sign only the statement,
    so `describe_request` checks the rest against it.
    """

    type: Literal["cpod/approval-request/v1"] = "cpod/approval-request/v1"
    deployment_key: Hex32
    # The deployment has not signed it yet. It carries the approvals so far.
    statement: Annotated[ApprovableStatement, Field(discriminator="type")]
    roster: Roster
    manifests: tuple[Manifest, ...]  # They give names to the statement's digests and policy id.
    filed_at: Time
    expires_at: Time

    @property
    def subject(self) -> str:
        """The digest that operators sign. It stays the same as approvals are added."""
        return self.statement.subject(self.deployment_key)

    @property
    def id(self) -> str:
        return self.subject[:ID_LENGTH]

    @property
    def approvers(self) -> list[str]:
        """The names of the operators whose approval is valid."""
        return sorted(approvers(self.roster, self.statement, self.deployment_key))

    @property
    def missing_approvals(self) -> int:
        return max(0, self.roster.m - len(self.approvers))

    @property
    def policy_id(self) -> str | None:
        return (
            None if isinstance(self.statement, Roster | Repin | ConfirmPolicies) else self.statement.policy_id
        )

    def with_approvals(self, offered: Iterable[Approval]) -> Self:
        """A copy with those of the offered approvals that are valid, at most one for each operator."""
        kept: dict[str, Approval] = {}
        for approval in (*self.statement.approvals, *offered):
            alone = self.statement.model_copy(update={"approvals": (approval,)})
            if approvers(self.roster, alone, self.deployment_key):
                kept.setdefault(approval.operator, approval)
        statement = self.statement.model_copy(update={"approvals": tuple(kept.values())})
        return self.model_copy(update={"statement": statement})

    def with_recent_approvals(self, offered: Iterable[Approval]) -> Self:
        """Like `with_approvals`, without signatures from before the request was filed.

        Those were given to an earlier request with the same subject, which has lapsed.
        """
        return self.with_approvals(approval for approval in offered if approval.approved_at >= self.filed_at)

    def approved_by(self, name: str, key: Ed25519PrivateKey) -> Self:
        """A copy with this operator's signature added."""
        if self.expires_at <= now():
            raise CpodError(f"Request {self.id} expired at {self.expires_at}. Ask for it again.")
        if (name, public_hex(key)) not in {(one.name, one.public_key) for one in self.roster.operators}:
            raise CpodError(f"This key of {name} is not on the roster, so its approval would not count.")
        if name in self.approvers:
            raise CpodError(f"{name} has already approved {self.id}. It takes another operator.")
        # Stores refuse an approval that is older than their schedule. A slow clock must not make it look so.
        approval = Approval(operator=name, subject=self.subject, approved_at=max(now(), self.filed_at))
        return self.with_approvals([approval.signed(key)])


class RequestGroup(Document):
    """The requests that an operator signs at one time: those of one erasure, or any other request alone.

    Each has its own signatures, so a store sees an ordinary order.
    """

    type: Literal["cpod/approval-group/v1"] = "cpod/approval-group/v1"
    requests: Annotated[tuple[ApprovalRequest, ...], Field(min_length=1)]

    @classmethod
    def from_file_text(cls, text: str) -> Self:
        """Reads what `to_file_text` writes."""
        if '"cpod/approval-group/v1"' in text:
            return cls.from_json(text)
        return cls(requests=(ApprovalRequest.from_json(text),))

    def to_file_text(self) -> str:
        """The group as JSON, or its request if it has only one."""
        return (self if len(self.requests) > 1 else self.first).to_json() + "\n"

    @property
    def first(self) -> ApprovalRequest:
        """The request whose id stands for the group."""
        return self.requests[0]

    def describe_approvers(self) -> list[str]:
        """The names of the operators who have signed, with a remark if some request lacks theirs."""
        names = [name for request in self.requests for name in request.approvers]
        return [
            name if count == len(self.requests) else f"{name} (in part)"
            for name, count in sorted(Counter(names).items())
        ]

    @property
    def approvals(self) -> list[Approval]:
        return [approval for request in self.requests for approval in request.statement.approvals]

    @property
    def is_approved(self) -> bool:
        """Whether it can be carried out. An erasure does not wait for its orders, which can follow."""
        erasures = [request for request in self.requests if isinstance(request.statement, Erase)]
        return not any(request.missing_approvals for request in erasures or self.requests)

    def approved_by(self, name: str, key: Ed25519PrivateKey) -> Self:
        """A copy with this operator's signature on each request that lacks it. Raises if none does."""
        unsigned = [request for request in self.requests if name not in request.approvers] or [self.first]
        signed = {request.subject: request.approved_by(name, key) for request in unsigned}
        requests = tuple(signed.get(request.subject, request) for request in self.requests)
        return self.model_copy(update={"requests": requests})


def describe_group(group: RequestGroup) -> list[str]:
    """Says in sentences all that an approval of the group would allow. Raises if it is not one erasure's."""
    lines = [line for request in group.requests for line in describe_request(request)]
    if len(group.requests) == 1:
        return lines
    if len({(request.deployment_key, request.roster.digest()) for request in group.requests}) > 1:
        raise _tampered_error("its parts are not for the same deployment and operators")
    erased = {
        (statement.policy, statement.policy_id)
        for statement in (request.statement for request in group.requests)
        if isinstance(statement, Erase)
    }
    for request in group.requests:
        if isinstance(request.statement, Erase):
            continue
        if not (isinstance(request.statement, Order) and request.statement.reason == "rotation"):
            raise _tampered_error("a part of it is neither an erasure nor the end of a rotation")
        if erased and (request.manifests[0].policy, request.policy_id) not in erased:
            raise _tampered_error("it would destroy a key of a policy in which it erases nothing")
    return [*lines, "cpod first moves each policy to a new key, and only then has these keys destroyed."]


def describe_request(request: ApprovalRequest) -> list[str]:
    """Says in sentences what an approval would allow.

    It goes only by what the operator would sign, and raises if the rest of the request does not fit that.
    """
    statement, key = request.statement, request.deployment_key
    if not all(part.is_signed_by(key) for part in (request.roster, *request.manifests)):
        raise _tampered_error("its roster or a key's manifest is not signed by the deployment")
    if isinstance(statement, Roster):
        return list(_describe_roster_change(request.roster, statement))
    if isinstance(statement, Repin):
        return [
            f"SERVE org {statement.org_id} in place of {statement.old_org_id}.",
            "The new org's users can then decrypt any token that they get hold of.",
        ]
    if isinstance(statement, ConfirmPolicies):
        return [
            f"GIVE UP the policies that the catalog has lost, up to entry {statement.size:,} of the log.",
            "Any field that only they protected then goes to Salesforce in the clear.",
        ]
    if isinstance(statement, Unprotect):
        fields = ", ".join(statement.fields) or "all fields"
        what = f"UNPROTECT ({statement.action}) {fields} of {statement.policy} ({statement.policy_id})."
        if statement.action == "drop-pages":
            what = f"GIVE UP the key pages of {statement.policy} ({statement.policy_id}) that a restore lost."
        return [what, *statement.losses]
    if isinstance(statement, Erase):
        if isinstance(statement, EraseV2) and statement.shown != statement.hash_shown(
            statement.first, statement.salt
        ):
            raise _tampered_error("its record ids are not those that would be approved")
        return [
            f"ERASE for good, in {statement.policy} ({statement.policy_id}). Records: {statement.records:,}.",
            ", ".join(statement.first) + (" and more." if statement.records > len(statement.first) else "."),
        ]
    return _describe_destruction(statement, request.manifests)


def _describe_destruction(statement: Order | DestructionSchedule, manifests: Sequence[Manifest]) -> list[str]:
    names = {(manifest.policy, manifest.policy_id) for manifest in manifests}
    if [policy_id for _, policy_id in names] != [statement.policy_id]:
        raise _tampered_error("its manifests are not those of the policy that it concerns")
    policy = f"{manifests[0].policy} ({statement.policy_id})"
    if isinstance(statement, DestructionSchedule):
        return [
            f"DESTROY every key of {policy} at {statement.destroy_at}, for {statement.reason}.",
            f"Its values are hidden from {statement.suspend_at}, and unreadable for good after destruction.",
        ]
    if tuple(manifest.digest() for manifest in manifests) != statement.manifests:
        raise _tampered_error("its manifests are not those that the order names")
    keys = ", ".join(f"generation {one.generation} ({one.key_id[:16]})" for one in manifests)
    if statement.reason == "revocation":
        return [f"DESTROY {policy} NOW. Its values become unreadable for good.", f"Keys: {keys}."]
    return [
        f"DESTROY old keys of {policy} to finish a rotation: {keys}.",
        "Approved erasures become final. Anything else that the new key cannot open is lost with them.",
    ]


def _describe_roster_change(old: Roster, new: Roster) -> Iterator[str]:
    if new.previous != old.digest():
        raise _tampered_error("the new roster does not follow the one beside it")
    yield f"CHANGE the operators. It will take {new.m} of {len(new.operators)} (now {old.m})."
    for verb, these, others in (("Remove", old, new), ("Add", new, old)):
        for one in these.operators:
            if one not in others.operators:
                yield f"{verb} {one.name}: signing key {one.public_key}, recipient key {one.holder_key}."


def _tampered_error(reason: str) -> CpodError:
    return CpodError(f"This request has been tampered with: {reason}. Do not approve it.")
