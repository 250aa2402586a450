"""Dual control at a store: its chain of rosters, and the check of approvals. Callers hold its lock."""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Literal

from cpod_keystore import disk
from cpod_keystore.protocol.approvals import Roster, approvers, chain_problem, chains_agree
from cpod_keystore.protocol.formats import DestructionSchedule, Manifest, Order, Receipt
from cpod_keystore.protocol.statements import Document, Json
from cpod_keystore.protocol.store import StoreError


class RosterChain(Document):
    type: Literal["cpod/rosters/v1"] = "cpod/rosters/v1"
    rosters: tuple[Roster, ...] = ()


class DualControl:
    """The file is made with the store. Were a lost one to count as empty, dual control would end with it."""

    def __init__(self, file: Path) -> None:
        self._file = file

    def create(self) -> None:
        disk.write_atomically(self._file, RosterChain().to_json())

    def chain(self) -> tuple[Roster, ...]:
        return RosterChain.from_json(self._file.read_bytes()).rosters

    def extend(self, chain: Sequence[Roster], deployment_key: str) -> None:
        """Takes the first roster on trust, and from then on only what its operators lead to."""
        held = self.chain()
        if not chains_agree(held, chain):
            raise StoreError("it obeys other operators, who have not approved this roster")
        if len(chain) < len(held):
            raise StoreError(f"it already has a later roster, with sequence {len(held)}")
        if len(chain) > len(held):
            if problem := chain_problem(chain, deployment_key):
                raise StoreError(problem)
            disk.write_atomically(self._file, RosterChain(rosters=tuple(chain)).to_json())

    def check_approvals(
        self,
        statement: Order | DestructionSchedule,
        deployment_key: str,
        newest: Callable[[], tuple[int, str]],
    ) -> str | None:
        """Returns the digest of the roster that approved, or None if there are no operators.

        `newest` gives the sequence of the policy's Term here, and the latest time at which one was
        issued. The host picks a request's sequence and could pick one far ahead, so the time counts too.
        """
        chain = self.chain()
        if not chain:
            return None
        roster = chain[-1]
        if (count := len(approvers(roster, statement, deployment_key))) < roster.m:
            raise StoreError(f"it takes the approval of {roster.m} of the operators, and this has {count}")
        sequence, since = newest()
        if (
            statement.sequence < sequence
            or len(approvers(roster, statement, deployment_key, since)) < roster.m
        ):
            raise StoreError(f"the approvals are older than the policy's term of {since}, so they are void")
        return roster.digest()


def order_from_receipts(
    manifest: Manifest, evidence: Sequence[Json], deployment_key: str
) -> Order | DestructionSchedule:
    """What most of the receipts obeyed, if they show that the key is already beyond rebuilding."""
    receipts = map(Receipt.from_dict, evidence[: manifest.n])
    obeyed = {each.store: each.order for each in receipts if each.attests(manifest, deployment_key)}
    if len(obeyed) < manifest.receipts_needed:
        raise StoreError(f"it takes the receipts of {manifest.receipts_needed} stores, not {len(obeyed)}")
    return Counter(obeyed.values()).most_common(1)[0][0]
