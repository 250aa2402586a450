"""Assembling a proof from the audit log. Stores that are out of reach only leave it with fewer witnesses."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from sqlalchemy import Connection

from cpod.admin.context import AdminContext
from cpod.admin.generations import list_generations
from cpod.admin.proofs import scans
from cpod.audit import log as audit_log
from cpod.audit import timestamps, witnesses
from cpod.catalog.policies import PolicyRow, PolicyState, get_policy
from cpod.config import TimestampConfig
from cpod.errors import CpodError
from cpod.home import Home
from cpod.proof.checks import is_witness
from cpod.proof.coverage import select_scans_to_disclose
from cpod.proof.disclosures import Scan
from cpod.proof.erasures import Erasure
from cpod.proof.formats import (
    EVENT_KINDS,
    Completion,
    Consistency,
    Entry,
    Generation,
    Logged,
    Proof,
    Trust,
    Witnessed,
)
from cpod.proof.limits import limits_of
from cpod.proof.verifier import verify
from cpod.stores.cluster import StoreCluster
from cpod.stores.identity import DeploymentIdentity
from cpod_keystore.protocol.formats import Checkpoint, LeasesEnded, Manifest, Order, Receipt
from cpod_keystore.protocol.merkle import MerkleTree, root_of


def trust_of(identity: DeploymentIdentity, authority: TimestampConfig | None) -> Trust:
    """The keys that an auditor pins, with the rosters that the home knows of.

    `DeploymentIdentity.refresh_chain` brings those rosters up to date from the stores.
    """
    pins = {"authorities": timestamps.certificates_of(authority), "rosters": identity.known_chain()}
    return identity.trust().model_copy(update=pins)


def export_trust(home: Home) -> Trust:
    """The keys for an auditor to pin, with the newest roster that the stores know. It needs no catalog."""
    identity = DeploymentIdentity(home.path)
    identity.refresh_chain()
    return trust_of(identity, home.config.timestamps)


def build_proof(
    context: AdminContext,
    policy_name: str,
    *,
    since: Checkpoint | None = None,
    authority: TimestampConfig | None = None,
) -> Proof:
    """The proof that a policy is destroyed or, while it lives, that its finished erasures are final.

    With `since`, it also shows that the log extends that earlier checkpoint. With an `authority`, it carries
    a timestamp. The proof is verified as an auditor would verify it, and returned only if it passes.
    """
    with context.catalog.read() as db:
        policy = get_policy(db, policy_name)
        destroyed, successor = destroyed_generations(db, context.cluster, policy)
    witnessed = witnesses.countersign(context.catalog, context.cluster).witnessed
    with context.catalog.read() as db:
        leaves = audit_log.leaves(db)[: witnessed.checkpoint.size]
        excerpt = _LogExcerpt(db, MerkleTree(leaves), policy, context.cluster.public_key)
        proof = excerpt.proof(destroyed, successor, witnessed)
    proof = proof.model_copy(update={"rosters": context.cluster.identity.refresh_chain()})
    if since:
        proof = proof.model_copy(update={"since": _consistency(since, leaves, context.cluster.public_key)})
    if authority:
        timestamp = timestamps.request_timestamp(authority, proof.checkpoint)
        proof = proof.model_copy(update={"timestamp": timestamp})
    proof = context.cluster.identity.sign(proof.model_copy(update={"limits": limits_of(proof)}))
    for check in verify(proof.to_json(), trust_of(context.cluster.identity, authority)).checks:
        if check.problem:
            raise _unproven_error(policy, check.problem)
    return proof


def destroyed_generations(
    db: Connection, cluster: StoreCluster, policy: PolicyRow
) -> tuple[list[Manifest], Manifest | None]:
    """The generations that a proof is about, and the one after them if the policy lives on."""
    manifests = list_generations(db, cluster, policy)
    if policy.state == PolicyState.DESTROYED and manifests:
        return manifests, None
    successors = {erasure.successor for erasure in audit_log.entries(db, policy.id, Erasure).values()}
    for at in range(len(manifests) - 1, 0, -1):
        if manifests[at].digest() in successors:
            return manifests[:at], manifests[at]
    raise CpodError(
        f"Policy {policy.name} is {policy.state} and has no finished erasure, so there is no destruction to "
        f"prove yet. `cpod status` shows what is pending. If a restore has lost an erasure's log entries, "
        "`cpod erase OBJECT ID --out DIR` proves it afresh."
    )


class _LogExcerpt:
    """One policy's entries in the audit log, each with the Merkle path that puts it under one checkpoint."""

    def __init__(self, db: Connection, tree: MerkleTree, policy: PolicyRow, deployment_key: str) -> None:
        self._db, self._tree, self._policy, self._deployment_key = db, tree, policy, deployment_key
        self._manifests = {each.entry.digest(): each for each in self._read(Manifest, policy.id)}
        self._receipts = _by_manifest(self._read(Receipt, policy.id))
        self._leases = _by_manifest(self._read(LeasesEnded, policy.id))

    def proof(self, destroyed: Sequence[Manifest], successor: Manifest | None, witnessed: Witnessed) -> Proof:
        """The unsigned proof, still without its rosters, consistency path, timestamp and limits."""
        completions = [] if successor else self._read(Completion, self._policy.id)
        if not (successor or completions):
            raise _unproven_error(self._policy, "It has no completion.")
        return Proof(
            completion=completions[-1] if completions else None,
            successor=self._manifest(successor) if successor else None,
            generations=tuple(map(self._generation, destroyed)),
            events=self._events(destroyed if successor else None),
            checkpoint=witnessed.checkpoint,
            cosignatures=tuple(
                cosignature
                for cosignature in witnessed.cosignatures
                if is_witness(cosignature, witnessed.checkpoint, destroyed, self._deployment_key)
            ),
            since=None,
            timestamp=None,
            limits=(),
        )

    def _generation(self, manifest: Manifest) -> Generation:
        digest, key = manifest.digest(), self._deployment_key
        receipts = (each for each in self._receipts[digest] if each.entry.attests(manifest, key))
        leases = (each for each in self._leases[digest] if each.entry.attests(manifest))
        return Generation(
            manifest=self._manifest(manifest),
            receipts=_one_per_store(receipts),
            leases=_one_per_store(leases),
        )

    def _manifest(self, manifest: Manifest) -> Logged[Manifest]:
        if logged := self._manifests.get(manifest.digest()):
            return logged
        raise _unproven_error(self._policy, f"It lacks generation {manifest.generation}.")

    def _events(self, only: Sequence[Manifest] | None) -> tuple[Logged[Any], ...]:
        """The other log entries that the proof discloses, in the log's order.

        With `only`, orders and erasures that concern later generations are left for a later proof.
        """
        digests = {manifest.digest() for manifest in only or ()}
        events = []
        for kind in EVENT_KINDS:
            for logged in (*self._read(kind, self._policy.id), *self._read(kind, None)):
                event = logged.entry
                named = event.manifests if isinstance(event, Order) else getattr(event, "retired", ())
                if only is None or digests.issuperset(named):
                    events.append(logged)
        return tuple(sorted(self._without_undisclosed_scans(events), key=lambda logged: logged.position))

    def _without_undisclosed_scans(self, events: Sequence[Logged[Any]]) -> list[Logged[Any]]:
        logged_scans = [logged.entry for logged in events if isinstance(logged.entry, Scan)]
        if scans.is_outdated(self._db, self._policy):
            # A clean scan from before the policy changed would vouch for values that it never saw.
            logged_scans = [scan for scan in logged_scans if not scan.is_clean]
        disclosed = select_scans_to_disclose(logged_scans)
        return [each for each in events if not isinstance(each.entry, Scan) or each.entry in disclosed]

    def _read(self, kind: type[Entry], policy_id: str | None) -> list[Logged[Entry]]:
        return [
            Logged(
                entry=entry, position=position, path=tuple(node.hex() for node in self._tree.path(position))
            )
            for position, entry in audit_log.entries(self._db, policy_id, kind).items()
            if position < self._tree.size
        ]


def _by_manifest(statements: Iterable[Logged[Any]]) -> Mapping[str, list[Logged[Any]]]:
    found = defaultdict(list)
    for logged in statements:
        found[logged.entry.manifest].append(logged)
    return found


def _one_per_store(statements: Iterable[Logged[Any]]) -> tuple[Logged[Any], ...]:
    by_store: Mapping[str, Logged[Any]] = {logged.entry.store: logged for logged in statements}
    return tuple(by_store.values())


def _consistency(since: Checkpoint, leaves: Sequence[bytes], deployment_key: str) -> Consistency:
    """The Merkle path that shows that the log has only grown since an earlier checkpoint."""
    if not since.is_signed_by(deployment_key):
        raise CpodError("The checkpoint given with --since was not signed by this deployment.")
    if since.size > len(leaves) or root_of(leaves[: since.size]).hex() != since.root:
        raise CpodError(
            f"The audit log does not extend the checkpoint of {since.signed_at}. After a restore, "
            "bring back the stores that countersigned that checkpoint and try again."
        )
    return Consistency(
        checkpoint=since, path=tuple(node.hex() for node in MerkleTree(leaves).consistency(since.size))
    )


def _unproven_error(policy: PolicyRow, problem: str) -> CpodError:
    return CpodError(
        f"The audit log does not prove the destruction of policy {policy.name}'s keys. {problem} "
        "`cpod upkeep` collects what the stores have signed."
    )
