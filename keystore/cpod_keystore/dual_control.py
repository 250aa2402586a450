"""Dual control at a store: once there are operators, the deployment's key alone destroys nothing."""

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
    """The content of a `rosters.json`: every roster, oldest first."""

    type: Literal["cpod/rosters/v1"] = "cpod/rosters/v1"
    rosters: tuple[Roster, ...] = ()


class DualControl:
    """A store's chain of rosters, and the check of approvals against it. Callers have the store's lock.

    The file is made with the store, and a missing one is an error. If it counted as empty, deleting it would
    end dual control.
    """

    def __init__(self, file: Path) -> None:
        self._file = file

    def create(self) -> None:
        disk.write_atomically(self._file, RosterChain().to_json())

    def chain(self) -> tuple[Roster, ...]:
        return RosterChain.from_json(self._file.read_bytes()).rosters

    def extend(self, chain: Sequence[Roster], deployment_key: str) -> None:
        """Saves a longer chain, if it extends the known one.

        The first roster is taken on the deployment's signature. Each later one needs the approval of the
        operators before it.
        """
        known = self.chain()
        if not chains_agree(known, chain):
            raise StoreError("it obeys other operators, who have not approved this roster")
        if len(chain) < len(known):
            raise StoreError(f"it already has a later roster, with sequence {len(known)}")
        if len(chain) > len(known):
            if problem := chain_problem(chain, deployment_key):
                raise StoreError(problem)
            disk.write_atomically(self._file, RosterChain(rosters=tuple(chain)).to_json())

    def check_approvals(
        self,
        statement: Order | DestructionSchedule,
        deployment_key: str,
        approval_floor: Callable[[], tuple[int, str]],
    ) -> str | None:
        """Returns the digest of the roster that approved the statement, or None if there are no operators.

        Raises StoreError if the approvals are too few, or older than the policy's newest schedule: that is
        how a cancellation voids them. `approval_floor` gives that schedule's sequence, and the latest time at
        which a schedule was issued. The sequence alone would not do, because the deployment numbers its own
        requests and could pick a number far ahead.
        """
        chain = self.chain()
        if not chain:
            return None
        roster = chain[-1]
        if (count := len(approvers(roster, statement, deployment_key))) < roster.m:
            raise StoreError(f"it takes the approval of {roster.m} of the operators, and this has {count}")
        sequence, since = approval_floor()
        if (
            statement.sequence < sequence
            or len(approvers(roster, statement, deployment_key, since)) < roster.m
        ):
            raise StoreError(f"the approvals are older than the policy's term of {since}, so they are void")
        return roster.digest()


def order_from_receipts(
    manifest: Manifest, evidence: Sequence[Json], deployment_key: str
) -> Order | DestructionSchedule:
    """The order or schedule that most of the other stores' receipts obeyed.

    Raises StoreError unless the receipts show that the key can no longer be rebuilt. Only then may this store
    destroy its fragment without approvals.
    """
    receipts = map(Receipt.from_dict, evidence[: manifest.n])
    orders = {
        receipt.store: receipt.order for receipt in receipts if receipt.attests(manifest, deployment_key)
    }
    if len(orders) < manifest.receipts_needed:
        raise StoreError(f"it takes the receipts of {manifest.receipts_needed} stores, not {len(orders)}")
    return Counter(orders.values()).most_common(1)[0][0]
