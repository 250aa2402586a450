"""Bringing a catalog that is older than a rotation up to the stores' newest keyring. It needs no key."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from sqlalchemy import Connection

from cpod.admin.context import AdminContext
from cpod.admin.generations import (
    get_generation,
    list_generations,
    list_outstanding,
    record_generation,
    rotation_lock,
)
from cpod.admin.keyrings.shortage import Shortage, find_shortage
from cpod.admin.lifecycle.destruction import collect_evidence
from cpod.admin.lifecycle.outstanding import confirm_generations
from cpod.admin.offsite import kits
from cpod.catalog import deferred, erasures, keyrings, pending_keys, rotation_rows, rotations, sealed
from cpod.catalog.claims import now_ms
from cpod.catalog.epochs import publish_epoch
from cpod.catalog.keyrings import PageSurvey
from cpod.catalog.policies import (
    PolicyRow,
    get_policy,
    remove_generations,
    reserved_key_ids,
    set_confirmed,
    update_policy,
)
from cpod.crypto.kek import InvalidWrap
from cpod.crypto.keyring import KeyringListing
from cpod.state.snapshot import manifest_of
from cpod.stores.cluster import FragmentState, StoreCluster
from cpod.stores.keyrings import KeyringBundle, KnownKeyrings
from cpod_keystore.protocol.formats import Manifest


@dataclass(frozen=True, slots=True)
class Successor:
    """A keyring at the stores whose key is alive, and how a catalog's pages stand to it."""

    bundle: KeyringBundle
    listing: KeyringListing
    pages: PageSurvey

    @property
    def manifest(self) -> Manifest:
        return self.bundle.manifest


def has_other_keyring(db: Connection, policy: PolicyRow, known: KnownKeyrings) -> bool:
    """Whether the stores' newest keyring is from a rotation that this catalog does not know of."""
    own = keyrings.get_keyring(db, policy.key_id)
    return any(
        header.key_id != policy.key_id and header.sequence >= (own.sequence if own else 0)
        for header in known.kept_at
    )


def is_key_gone(cluster: StoreCluster, key: Manifest) -> bool:
    """Whether so many stores have destroyed their fragment that the rest cannot make the key."""
    states = cluster.fragment_states(key)
    gone = {store for store, state in states.items() if state is FragmentState.DESTROYED}
    if missing := {store for store, state in states.items() if state is FragmentState.MISSING}:
        # A store that came from a recovery kit has forgotten the keys that it had archived.
        gone |= missing.intersection(kits.list_copyable_stores(cluster.home))
    return len(gone) >= key.receipts_needed


def find_successor(
    db: Connection, cluster: StoreCluster, policy: PolicyRow, known: KnownKeyrings, *, is_own_key_gone: bool
) -> Successor | None:
    """The newest keyring that opens all of the catalog's pages, or else the newest. None if there is none.

    While the catalog's own key is alive, only a newer keyring than its own counts.
    """
    own = keyrings.get_keyring(db, policy.key_id)
    floor = own.sequence if own and not is_own_key_gone else 0
    newest = None
    for bundle, listing in _fetch_live_keyrings(cluster, policy, known, floor):
        found = Successor(
            bundle, listing, keyrings.survey_pages(db, policy.id, bundle.manifest.key_id, listing)
        )
        if not found.pages.lost:
            return found
        newest = newest or found
    return newest


def adopt(db: Connection, cluster: StoreCluster, policy: PolicyRow, successor: Successor) -> None:
    """Makes the successor's key the current one, and removes the pages that it does not open.

    Call it in the write transaction in which the successor was found, and `finish_adoptions` after it.
    """
    bundle, new, pages = successor.bundle, successor.manifest, successor.pages
    own, history = list_outstanding(db, cluster, policy), bundle.history.manifests
    in_their_place = (get_generation(db, cluster, policy, key.generation) for key in history[:-1])
    overlap = [*filter(None, in_their_place), *list_generations(db, cluster, policy, new.generation)]

    deferred.defer_whole_index(db, policy.id)
    reserved = reserved_key_ids(db, policy.id)
    rotation_rows.remove_generation_rows(db, [*reserved, *(key.key_id for key in own + overlap)])
    keyrings.remove_pages(db, pages.superseded + pages.lost)
    # A copy that was made during a rotation may have reserved a key that has since become a generation.
    in_history = {key.key_id for key in history}
    remove_generations(db, list({*reserved, *(key.key_id for key in overlap)} - in_history))
    # Those that the history leaves out are destroyed, or were never in it. A rotation finds any that is not.
    set_confirmed(db, [key.key_id for key in own if key.key_id not in in_history])
    for key in history:
        if key not in overlap:
            record_generation(db, key, is_current=False)

    update_policy(db, policy.id, key_id=new.key_id, restored_epoch=publish_epoch(db))
    rotations.abandon_unfinished(db, policy.id)
    keyrings.put_keyring(db, new.key_id, bundle.sequence, bundle.keyring, len(pages.missing))
    if bundle.history.recipients:
        sealed.put_recipient_list(db, new.key_id, bundle.history.recipients)
    present = successor.listing.page_ids() - pages.missing
    punctured = [key_ref for page_id in present for key_ref in successor.listing.punctured_keys(page_id)]
    erasures.mark_punctured_keys(db, policy.id, punctured)


def finish_adoptions(context: AdminContext, names: Iterable[str]) -> None:
    """Logs the stores' evidence that the generations before each policy's adopted one are destroyed."""
    for name in names:
        with context.catalog.read() as db:
            *earlier, _ = list_outstanding(db, context.cluster, get_policy(db, name))
        for key in earlier:
            collect_evidence(context, key)
        confirm_generations(context, earlier)


def adopt_where_needed(context: AdminContext, policies: Sequence[PolicyRow]) -> list[str]:
    """Adopts for each policy whose key a rotation has destroyed, and returns their names.

    It loses nothing: a policy with a page that no live keyring opens is left as it is. A key that is still
    alive is never given up here, or a thief with a copy of the home could put a key of their own in its
    place.
    """
    live = [policy for policy in policies if not policy.state.is_ended]
    known, adopted = context.cluster.keyrings.list_known([policy.id for policy in live]), []
    for policy in list_behind(context, live, known):
        with rotation_lock(context.catalog, policy.id, seconds=0) as has_lock:
            if has_lock and _adopt_without_loss(context, policy, known[policy.id]):
                adopted.append(policy.name)
    finish_adoptions(context, adopted)
    return adopted


def list_behind(
    context: AdminContext, policies: Sequence[PolicyRow], known: Mapping[str, KnownKeyrings]
) -> list[PolicyRow]:
    """The policies whose key in the catalog is destroyed, while the stores keep the keyring of another."""

    def has_other_content(policy: PolicyRow) -> bool:
        return any(
            stores and each.key_id != policy.key_id for each, stores in known[policy.id].kept_at.items()
        )

    return [
        policy
        for policy in policies
        if has_other_content(policy) and is_key_gone(context.cluster, manifest_of(policy))
    ]


def describe_missing_pages(name: str, count: int) -> str:
    """Says what a catalog cannot do while it lacks pages of a policy, and what mends that."""
    return (
        f"The catalog lacks {count:,} of the key pages of policy {name}, each with the keys of up to 1,024 "
        "records. Their values are unreadable, searches and upserts are refused, and no erasure is final. "
        "Add them from a newer backup with `cpod restore FILE --merge`, or give them up with "
        f"`cpod rotate {name} --drop-missing-pages`."
    )


def find_successors_shortage(
    cluster: StoreCluster, policy: PolicyRow, known: KnownKeyrings
) -> Shortage | None:
    """The shortage of fragments, if any, that keeps the stores' newest keyring from being adopted."""
    for bundle, _ in _fetch_keyrings(cluster, policy, known, 0):
        key = bundle.manifest
        return find_shortage(cluster, key, *cluster.inspect_fragments(key, is_patient=True))
    return None


def describe_successors_shortage(shortage: Shortage) -> str:
    return (
        f"A rotation has moved policy {shortage.key.policy} to generation {shortage.key.generation} of its "
        f"key, which is out of reach: {shortage}"
    )


def _adopt_without_loss(context: AdminContext, policy: PolicyRow, known: KnownKeyrings) -> bool:
    with context.catalog.write() as db:
        if get_policy(db, policy.name) != policy:
            return False
        successor = find_successor(db, context.cluster, policy, known, is_own_key_gone=True)
        if successor is None or successor.pages.lost:
            return False
        adopt(db, context.cluster, policy, successor)
        # As after a restore, the catalog cannot know how far its open pages were used.
        pending_keys.assume_pages_used(
            db, now_ms() + round(context.home.config.settle_seconds * 1000), policy.id
        )
    return True


def _fetch_live_keyrings(
    cluster: StoreCluster, policy: PolicyRow, known: KnownKeyrings, floor: int
) -> Iterator[tuple[KeyringBundle, KeyringListing]]:
    """Those of `_fetch_keyrings` whose key is alive."""
    for bundle, listing in _fetch_keyrings(cluster, policy, known, floor):
        states, _ = cluster.inspect_fragments(bundle.manifest, is_patient=True)
        if list(states.values()).count(FragmentState.PRESENT) >= bundle.manifest.k:
            yield bundle, listing


def _fetch_keyrings(
    cluster: StoreCluster, policy: PolicyRow, known: KnownKeyrings, floor: int
) -> Iterator[tuple[KeyringBundle, KeyringListing]]:
    """Yields the keyrings of the policy's other keys with a sequence above `floor`, newest first."""
    for header in known.newest_first():
        if header.key_id == policy.key_id or header.sequence <= floor:
            continue
        bundle = cluster.keyrings.fetch(header, known.kept_at[header])
        if bundle is None:
            continue
        try:
            listing = KeyringListing.read(bundle.keyring)
        except InvalidWrap:
            continue
        if _is_chain(cluster, policy, bundle.history.manifests) and bundle.manifest.key_id == header.key_id:
            yield bundle, listing


def _is_chain(cluster: StoreCluster, policy: PolicyRow, manifests: Sequence[Manifest]) -> bool:
    """Whether these are generations of the policy in order, each signed, and neighbours name each other."""
    are_signed = all(
        (key.policy_id, key.policy) == (policy.id, policy.name) and cluster.is_authentic(key)
        for key in manifests
    )
    are_in_order = all(
        later.generation > key.generation + 1
        or (later.generation, later.previous) == (key.generation + 1, key.digest())
        for key, later in pairwise(manifests)
    )
    return bool(manifests) and are_signed and are_in_order
