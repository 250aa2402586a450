"""Revoking policies: stop the proxies, destroy the fragments, outwait the leases, and record all of it.

Each step can be repeated, so a run that was cut short is finished by running it again.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import Connection

from cpod.errors import CpodError, Unavailable
from cpod.keys import audit
from cpod.keys.catalog import Catalog
from cpod.keys.catalog.epochs import publish, wait_for_proxies
from cpod.keys.catalog.policies import (
    PolicyRow,
    State,
    count_records,
    get_policy,
    list_policies,
    update_policy,
)
from cpod.keys.custody import Custody
from cpod.keys.generations import list_generations, record_generation
from cpod.policy import Policy
from cpod.proof.formats import Completion, Coverage
from cpod_keystore.formats import Manifest, Order, Receipt
from cpod_keystore.statements import now

_POLL_SECONDS = 0.05


@dataclass(frozen=True, slots=True)
class KeyOutcome:
    manifest: Manifest
    signed: tuple[str, ...]  # Stores whose receipt is in the log.
    failures: dict[str, str]  # Why other stores gave none in this run.

    @property
    def is_destroyed(self) -> bool:
        return len(self.signed) >= self.manifest.receipts_needed


@dataclass(frozen=True, slots=True)
class Outcome:
    policy: str
    keys: tuple[KeyOutcome, ...]
    obstacle: str | None  # Why the policy is still `revoking`.

    @property
    def state(self) -> State:
        return State.REVOKING if self.obstacle else State.DESTROYED


def policies_of(catalog: Catalog, customer: str) -> list[str]:
    """The names of the policies of a customer and its sub-accounts."""
    with catalog.read() as db:
        owners = {row.name: Policy.from_json(row.document).customer for row in list_policies(db)}
    names = [name for name, owner in owners.items() if owner and f"{owner}/".startswith(f"{customer}/")]
    if not names:
        raise CpodError(f"No policy belongs to a customer named {customer!r}. `cpod status` lists them.")
    return names


def coverage(db: Connection, policy: PolicyRow) -> tuple[Coverage, ...]:
    records = count_records(db, policy.id)
    return tuple(
        Coverage(object=name, fields=fields, records=records.get(name.lower(), 0))
        for name, entry in Policy.from_json(policy.document).objects.items()
        if (fields := tuple(field for field, options in entry.fields.items() if not options.forbid))
    )


def revoke(catalog: Catalog, custody: Custody, names: Sequence[str]) -> list[Outcome]:
    """Destroys the policies' keys. A policy that cannot be finished does not hold up the others."""
    with catalog.read() as db:
        policies = [get_policy(db, name) for name in names]
    placed = custody.placed_manifests([policy.id for policy in policies])
    with catalog.write() as db:
        orders = [_order(db, custody, get_policy(db, policy.name), placed) for policy in policies]
        epoch = publish(db)
    # No waiting for proxies here: the stores' leases bind even those that never see this catalog.
    destroyed = [[_destroy(catalog, custody, key, order) for key in keys] for keys, order in orders]
    wait_for_proxies(catalog, epoch)
    outcomes = [
        Outcome(policy.name, tuple(keys), _await_end(custody, policy, keys))
        for policy, keys in zip(policies, destroyed, strict=True)
    ]
    with catalog.write() as db:
        for outcome in outcomes:
            if outcome.state == State.DESTROYED:
                _complete(db, custody, outcome)
        epoch = publish(db)
    wait_for_proxies(catalog, epoch)
    return outcomes


def logged_receipts(db: Connection, custody: Custody, manifest: Manifest) -> dict[int, Receipt]:
    """The log's valid receipts for a generation, by position."""
    return {
        position: receipt
        for position, receipt in audit.entries(db, manifest.policy_id, Receipt).items()
        if receipt.attests(manifest, custody.public_key)
    }


def _order(
    db: Connection, custody: Custody, policy: PolicyRow, placed: Sequence[Manifest]
) -> tuple[list[Manifest], Order]:
    manifests = list_generations(db, custody, policy)
    newest = manifests[-1].digest() if manifests else None
    for manifest in placed:
        # A catalog restored from a backup lacks the generations made since.
        if manifest.policy_id == policy.id and manifest.previous == newest:
            record_generation(db, manifest)
            manifests.append(manifest)
            newest = manifest.digest()
    if not manifests:
        raise CpodError(f"Neither the catalog nor a store knows a key of policy {policy.name}.")
    if policy.state == State.ACTIVE:
        update_policy(db, policy.id, state=State.REVOKING)
    digests = tuple(manifest.digest() for manifest in manifests)
    for earlier in audit.entries(db, policy.id, Order).values():
        if earlier.manifests == digests:
            return manifests, earlier
    order = Order(policy_id=policy.id, reason="revocation", manifests=digests, ordered_at=now())
    order = custody.deployment.sign(order)
    audit.append(db, policy.id, order)
    return manifests, order


def _destroy(catalog: Catalog, custody: Custody, manifest: Manifest, order: Order) -> KeyOutcome:
    answers = custody.destroy(manifest, order)
    with catalog.write() as db:
        signed = {receipt.store for receipt in logged_receipts(db, custody, manifest).values()}
        for store_id in sorted(answers.results.keys() - signed):
            audit.append(db, manifest.policy_id, answers.results[store_id])
            signed.add(store_id)
    failures = {store: reason for store, reason in sorted(answers.failures.items()) if store not in signed}
    return KeyOutcome(manifest, tuple(sorted(signed)), failures)


def _await_end(custody: Custody, policy: PolicyRow, keys: Sequence[KeyOutcome]) -> str | None:
    """Returns None once nobody can hold any of the keys, or else what stands in the way."""
    for key in keys:
        if not key.is_destroyed:
            return f"It takes {key.manifest.receipts_needed} receipts, and there are {len(key.signed)}."
    try:
        for key in keys:
            while remaining := custody.lease_remaining(key.manifest, key.signed):
                time.sleep(min(remaining, _POLL_SECONDS))
    except Unavailable as error:
        # An outage does not reopen a revocation that an earlier run completed.
        return None if policy.state == State.DESTROYED else str(error)
    return None


def _complete(db: Connection, custody: Custody, outcome: Outcome) -> None:
    policy = get_policy(db, outcome.policy)
    digests = tuple(key.manifest.digest() for key in outcome.keys)
    update_policy(db, policy.id, state=State.DESTROYED)
    if all(earlier.manifests != digests for earlier in audit.entries(db, policy.id, Completion).values()):
        completion = Completion(
            policy_id=policy.id,
            policy=policy.name,
            customer=Policy.from_json(policy.document).customer,
            manifests=digests,
            coverage=coverage(db, policy),
            completed_at=now(),
        )
        audit.append(db, policy.id, custody.deployment.sign(completion))
