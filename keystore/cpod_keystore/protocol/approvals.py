"""Who the operators are, and whether enough of them approved a statement. No I/O."""

import hashlib
from collections.abc import Sequence
from typing import Annotated, Literal, Self

import rfc8785
from pydantic import Field, model_validator

from cpod_keystore.protocol.statements import Count, Document, Hex32, Json, Statement, Time

MAX_OPERATORS = 64
MAX_ROSTERS = 1000

OperatorName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._@+-]{0,63}$")]


class Operator(Document):
    """A named approver, with the public halves of their keys."""

    name: OperatorName
    public_key: Hex32  # Ed25519, for approvals.
    holder_key: Hex32  # X25519, to which the access keys of sealed policies are wrapped.


class Approval(Statement):
    """An operator's consent to the statement that has this `subject`. Signed by that operator."""

    type: Literal["cpod/approval/v1"] = "cpod/approval/v1"
    operator: OperatorName
    subject: Hex32
    approved_at: Time


class Approvable(Statement):
    """A statement that may need operators' approvals. The deployment signs it last, approvals included."""

    approvals: Annotated[tuple[Approval, ...], Field(max_length=MAX_OPERATORS)] = ()

    def subject(self, deployment_key: str) -> str:
        """The digest that operators approve.

        It leaves out what is not yet known when they are asked: the approvals, the signature, and the time at
        which the statement is finally made.
        """
        asked = self.model_dump(mode="json", exclude={"signature", "approvals", "ordered_at", "issued_at"})
        about: Json = {"type": "cpod/subject/v1", "deployment_key": deployment_key, "statement": asked}
        return hashlib.sha256(rfc8785.dumps(about)).hexdigest()


class Roster(Approvable):
    """The list of operators, of whom `m` must approve. Signed by the deployment.

    Rosters form a chain. The first has sequence 1, and each later one needs the approval of the operators in
    the one before it.
    """

    type: Literal["cpod/roster/v1"] = "cpod/roster/v1"
    sequence: Annotated[Count, Field(ge=1, le=MAX_ROSTERS)]
    previous: Hex32 | None  # The digest of the roster before it.
    m: Count
    operators: Annotated[tuple[Operator, ...], Field(max_length=MAX_OPERATORS)]

    @model_validator(mode="after")
    def _has_m_different_operators(self) -> Self:
        if not 1 <= self.m <= len(self.operators):
            raise ValueError("m must be from 1 to the number of operators")
        names = {operator.name for operator in self.operators}
        keys = {operator.public_key for operator in self.operators}
        if not len(names) == len(keys) == len(self.operators):
            raise ValueError("each operator needs a name and a public key of their own")
        return self

    def find(self, name: str) -> Operator | None:
        return next((operator for operator in self.operators if operator.name == name), None)


def approvers(roster: Roster, statement: Approvable, deployment_key: str, since: str = "") -> set[str]:
    """The roster's operators who signed one of the statement's `approvals`, no earlier than `since`."""
    subject = statement.subject(deployment_key)
    return {
        approval.operator
        for approval in statement.approvals
        if approval.subject == subject
        and approval.approved_at >= since
        and (operator := roster.find(approval.operator))
        and approval.is_signed_by(operator.public_key)
    }


def chain_problem(chain: Sequence[Roster], deployment_key: str) -> str | None:
    """Why a chain of rosters is not valid, or None if it is.

    Each roster, from the first on, must follow the one before it and have that one's m approvals.
    """
    before: Roster | None = None
    for number, roster in enumerate(chain, 1):
        if (roster.sequence, roster.previous) != (number, before.digest() if before else None):
            return f"roster {number} is missing or out of place"
        if not roster.is_signed_by(deployment_key):
            return f"roster {number} is not signed by the deployment"
        if before and len(approvers(before, roster, deployment_key)) < before.m:
            return f"roster {number} lacks the approval of {before.m} of the operators before it"
        before = roster
    return None


def chains_agree(one: Sequence[Roster], other: Sequence[Roster]) -> bool:
    """Whether one chain of rosters is the beginning of the other, or they are the same."""
    return all(ours.digest() == theirs.digest() for ours, theirs in zip(one, other, strict=False))
