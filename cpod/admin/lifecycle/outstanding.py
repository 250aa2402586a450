"""Keeping a policy's outstanding generations few, without losing sight of any key that may be alive.

docs/spec/key-tree.md#generations has the rules.
"""

from collections.abc import Collection, Sequence

from sqlalchemy import Connection

from cpod.admin.context import AdminContext
from cpod.admin.generations import get_generation, record_generation
from cpod.admin.lifecycle.destruction import collect_evidence, logged_receipts, read_destruction
from cpod.audit.receipts import find_signers, find_span_starts, first_covered
from cpod.catalog import rotation_rows
from cpod.catalog.policies import get_policy, has_pages, remove_generations, set_confirmed
from cpod.stores.cluster import StoreCluster
from cpod_keystore.protocol.formats import Manifest


def confirm_generations(context: AdminContext, keys: Sequence[Manifest]) -> list[int]:
    """Takes off the outstanding list those of a policy's keys for which every store has signed.

    A proof that lists a key must also list the generation before the key's spans. If the catalog lacks that
    one or its evidence, they are fetched from the stores, and so on back. Returns the numbers of those that
    no store within reach knows.
    """
    waiting, confirmed, unknown = {key.generation: key for key in keys}, [], []
    while waiting:
        key = waiting.pop(max(waiting))
        with context.catalog.read() as db:
            starts = find_span_starts(db, key)
            if (first := first_covered(key, starts)) is None:
                continue
            is_signed_by_all = read_destruction(db, context.cluster, key).is_signed_by_all_stores
        if first > 1 and first - 1 not in waiting:
            digests = {start.previous for start in starts.values() if start.first == first}
            earlier = _find_earlier(context, key, first - 1, digests)
            if earlier is None:
                unknown.append(first - 1)
                continue
            if _reopen_if_unproven(context, earlier):
                collect_evidence(context, earlier)
                waiting[earlier.generation] = earlier
        if is_signed_by_all:
            confirmed.append(key.key_id)
    if confirmed:
        with context.catalog.write() as db:
            set_confirmed(db, confirmed)
    return unknown


def renew_spans(context: AdminContext, key: Manifest) -> None:
    """Logs longer spans for a destroyed key, from stores that have caught up on earlier ones since."""
    collect_evidence(context, key)
    confirm_generations(context, [key])


def list_strays(
    context: AdminContext, outstanding: Sequence[Manifest], *, all_with_n: int | None = None
) -> list[Manifest]:
    """The policy's keys, other than the outstanding ones, that some store has or may have.

    It goes by the stores, so it also finds a key that the catalog wrongly takes for destroyed. A store that
    has a destroyed key again, from a copy of its folder, is first shown the logged receipts. `all_with_n` is
    as in `StoreCluster.list_recent_keys`.
    """
    cluster, policy_id, strays = context.cluster, outstanding[-1].policy_id, []
    known = {key.key_id for key in outstanding}
    for key, is_gone_at in cluster.list_recent_keys([policy_id], all_with_n=all_with_n).items():
        if key.key_id in known:
            continue
        with context.catalog.read() as db:
            signers = find_signers(db, cluster, policy_id, [key])[key.key_id]
            having = {store for store, is_gone in is_gone_at.items() if is_gone is False}
            receipts = list(logged_receipts(db, cluster, key).values()) if having else []
        if having and len(signers) >= key.receipts_needed:
            signers |= (caught_up := cluster.catch_up(key, receipts).results.keys())
            having -= caught_up
        gone = {store for store, is_gone in is_gone_at.items() if is_gone} | (signers - having)
        # A store that does not list the key may be about to get it, so enough others must have refused it.
        if is_gone_at.keys() - gone or len(gone) < key.receipts_needed:
            strays.append(key)
    return strays


def _find_earlier(
    context: AdminContext, key: Manifest, number: int, digests: Collection[str | None]
) -> Manifest | None:
    """The generation that a span follows. If the catalog lacks it, it is fetched and recorded."""
    with context.catalog.read() as db:
        recorded = _get_earlier(db, context.cluster, key, number)
    if recorded and recorded.digest() in digests:
        return recorded
    at_stores = context.cluster.find_generation(key.policy_id, number)
    found = next((each for each in at_stores if each.digest() in digests and each.policy == key.policy), None)
    if found is None:
        return None
    with context.catalog.write() as db:
        recorded = _get_earlier(db, context.cluster, key, number)
        if recorded == found:
            return found
        if recorded:  # It is from a rotation that lost to one in another copy of the catalog.
            if has_pages(db, recorded.key_id):
                return None
            rotation_rows.remove_generation_rows(db, [recorded.key_id])
            remove_generations(db, [recorded.key_id])
        record_generation(db, found, is_current=False)
    return found


def _get_earlier(db: Connection, cluster: StoreCluster, key: Manifest, number: int) -> Manifest | None:
    return get_generation(db, cluster, get_policy(db, key.policy), number)


def _reopen_if_unproven(context: AdminContext, key: Manifest) -> bool:
    """Makes a generation outstanding if the log lacks the evidence for it, and says whether it does."""
    with context.catalog.read() as db:
        if read_destruction(db, context.cluster, key).error is None:
            return False
    with context.catalog.write() as db:
        set_confirmed(db, [key.key_id], is_confirmed=False)
    return True
