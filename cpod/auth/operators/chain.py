"""Finds the roster in force, and puts the next one in force.

Each roster names the one before it, and together they form a *chain*. The stores, the home and the audit log
each keep a copy of the chain. The longest valid copy counts, so losing or rolling back one takes nothing
away. The log's copy is believed only where it agrees with the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import Connection

from cpod.audit import log as audit_log
from cpod.catalog import Catalog, events
from cpod.errors import CpodError, Unavailable
from cpod.stores.cluster import StoreCluster
from cpod_keystore.protocol.approvals import Roster, chain_problem, chains_agree
from cpod_keystore.protocol.statements import MalformedDocument

Chain = tuple[Roster, ...]


@dataclass(frozen=True, slots=True)
class PublishedRoster:
    """The roster in force, after it was sent to the stores."""

    roster: Roster
    stores_behind: dict[str, str]  # The stores in service that did not accept it, each with the reason.


def current_roster(db: Connection, cluster: StoreCluster) -> Roster | None:
    """Returns the roster in force, or None if there are no operators. It asks the stores."""
    chain = current_chain(db, cluster)
    return chain[-1] if chain else None


def current_chain(db: Connection, cluster: StoreCluster) -> Chain:
    """Returns every roster from the first on. It raises if the home and the stores in service disagree."""
    at_stores = cluster.roster_chains().results
    serving = {store.id for store in cluster.identity.in_service()}
    copies = {store_id: chain for store_id, chain in at_stores.items() if store_id in serving}
    copies["this home"] = cluster.identity.known_chain()
    source, chain = max(copies.items(), key=lambda copy: len(copy[1]))
    if others := sorted(name for name, other in copies.items() if not chains_agree(chain, other)):
        raise CpodError(
            f"The operators known to {source} differ from those known to {', '.join(others)}. "
            "Someone with the deployment key has tried to replace them. Ask the custodians which are right, "
            "then `cpod store retire` a store that is wrong, or delete rosters.json if the home is."
        )
    for other in (*at_stores.values(), _logged_chain(db, cluster.public_key)):
        if len(other) > len(chain) and chains_agree(chain, other):
            chain = other
    return chain


def publish_roster(catalog: Catalog, cluster: StoreCluster, roster: Roster) -> PublishedRoster:
    """Signs a roster that carries its approvals, and puts it in force. Calling it again does no harm."""
    signed = cluster.identity.sign(roster)
    with catalog.write() as db:  # Its lock keeps two changes from sending the stores different rosters.
        chain = current_chain(db, cluster)
        if signed.subject(cluster.public_key) in {known.subject(cluster.public_key) for known in chain}:
            return _distribute(db, cluster, chain)
        if problem := chain_problem((*chain, signed), cluster.public_key):
            raise CpodError(f"The operators were not changed: {problem}. Ask for the change again.")
        return _distribute(db, cluster, (*chain, signed))


def sync_rosters(catalog: Catalog, cluster: StoreCluster) -> PublishedRoster | None:
    """Brings the stores, the home and the log up to the roster in force. Returns None if there is none."""
    with catalog.write() as db:
        chain = current_chain(db, cluster)
        return _distribute(db, cluster, chain) if chain else None


def _distribute(db: Connection, cluster: StoreCluster, chain: Sequence[Roster]) -> PublishedRoster:
    answers = cluster.set_roster(chain)
    if not answers.results:
        raise Unavailable(f"No store took the list of operators. {answers.explain()}.")
    logged = {roster.digest() for roster in _logged_rosters(db)}
    for roster in chain:
        if roster.digest() not in logged:
            audit_log.append(db, None, roster)
    serving = {store.id for store in cluster.identity.in_service()}
    behind = {store: why for store, why in answers.failures.items() if store in serving}
    return PublishedRoster(chain[-1], behind)


def _logged_chain(db: Connection, deployment_key: str) -> Chain:
    """Returns the valid chain that the audit log's rosters form. Any other roster in the log is skipped."""
    chain: Chain = ()
    for roster in _logged_rosters(db):
        if roster.sequence == len(chain) + 1 and not chain_problem((*chain, roster), deployment_key):
            chain += (roster,)
    return chain


def _logged_rosters(db: Connection) -> list[Roster]:
    found = []
    for row in events.read_kind(db, None, "roster"):
        try:
            found.append(Roster.from_json(row.entry))
        except MalformedDocument:
            continue  # The other copies make up for it.
    return found
