"""Assembling a deletion proof from the audit log. No store needs to be within reach."""

from pathlib import Path

from cpod.errors import CpodError
from cpod.keys import audit
from cpod.keys.catalog import Catalog
from cpod.keys.catalog.policies import State, get_policy
from cpod.keys.custody import Custody
from cpod.keys.revocation import logged_receipts
from cpod.proof.files import write_document
from cpod.proof.formats import LIMITS, Checkpoint, Completion, Entry, Generation, Logged, Proof
from cpod_keystore.merkle import Tree
from cpod.proof.verifier import verify
from cpod_keystore.formats import Manifest, Order
from cpod_keystore.statements import now


def build_proof(catalog: Catalog, custody: Custody, policy_name: str) -> Proof:
    """Returns a proof only if it verifies."""
    with catalog.read() as db:
        policy = get_policy(db, policy_name)
        if policy.state != State.DESTROYED:
            raise CpodError(
                f"Policy {policy.name} is {policy.state}, so there is no destruction to prove yet. "
                f"`cpod revoke {policy.name} --now` destroys its key."
            )
        tree = audit.tree(db)
        completions = audit.entries(db, policy.id, Completion)
        orders = audit.entries(db, policy.id, Order)
        generations = tuple(
            Generation(
                manifest=_logged(tree, position, manifest),
                receipts=tuple(
                    _logged(tree, *item) for item in logged_receipts(db, custody, manifest).items()
                ),
            )
            for position, manifest in audit.entries(db, policy.id, Manifest).items()
        )
    damaged = f"The audit log does not prove the destruction of policy {policy.name}."
    if not (completions and orders and generations):
        raise CpodError(f"{damaged} Run `cpod revoke {policy.name} --now` again.")
    checkpoint = Checkpoint(size=tree.size, root=tree.root.hex(), signed_at=now())
    proof = custody.deployment.sign(
        Proof(
            completion=_logged(tree, *completions.popitem()),
            orders=tuple(_logged(tree, *item) for item in orders.items()),
            generations=generations,
            checkpoint=custody.deployment.sign(checkpoint),
            limits=LIMITS,
        )
    )
    for check in verify(proof.to_json(), custody.deployment.trust()).checks:
        if check.problem:
            raise CpodError(f"{damaged} {check.problem}")
    return proof


def write_proof(catalog: Catalog, custody: Custody, policy_name: str, folder: Path) -> Path:
    file = folder / "proof.json"
    write_document(file, build_proof(catalog, custody, policy_name))
    return file


def _logged(tree: Tree, position: int, entry: Entry) -> Logged[Entry]:
    path = tuple(node.hex() for node in tree.path(position))
    return Logged(entry=entry, position=position, path=path)
