"""What an erasure covers, going by the catalog: its records, their keys, and who else has those keys."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Set
from dataclasses import dataclass, field
from enum import StrEnum

from sqlalchemy import Connection

from cpod.admin.policy_rows import list_live_policies
from cpod.catalog import bulk, copies, erasures, pending_keys
from cpod.catalog.copies import CopyState
from cpod.catalog.refs import Binding, RecordRef


class Sharing(StrEnum):
    """How a record that is not being erased is tied to one that is. The values appear in --json."""

    COPY = "copy"  # It has a token under one of the keys.
    SOURCE = "source"  # One of the keys is its own, and an erased record has or had a token under it.
    REENCRYPTED = "reencrypted"  # It had such a token, and has the value under a key of its own.
    LINKED = "linked"  # It was merged or converted with a re-encrypted one, and would be erased with that.


@dataclass(slots=True)
class ErasureScope:
    """The records to erase, with every key under which any version of them may have a value."""

    named: Set[RecordRef]  # The others were merged or converted into these, or the other way round.
    # For each record: its own keys, and those of its copies as if its own.
    keys: dict[RecordRef, list[Binding]]
    unerased: set[str]  # Those of the keys that no earlier erasure has covered.
    borrowed: list[Binding] = field(default_factory=list)  # The unerased keys that belong to a source.
    sharers: dict[RecordRef, Sharing] = field(default_factory=dict)

    @property
    def records(self) -> list[RecordRef]:
        return sorted(self.keys)


@dataclass(slots=True)
class UnsettledWrites:
    """The writes that were sent before an erasure began, and of which cpod does not know the outcome."""

    records: set[RecordRef] = field(default_factory=set)  # Those of the erasure that they may have been for.
    keys: int = 0
    batches: set[tuple[str, str]] = field(default_factory=set)  # The Bulk uploads among them.
    lands_until_ms: int = 0  # Until when a request among them may still be saved.


def group_by_object(records: Iterable[RecordRef]) -> dict[str, list[str]]:
    """Returns the records' ids by object, both in order."""
    ids = defaultdict(list)
    for record in sorted(records):
        ids[record.object].append(record.id)
    return dict(ids)


def find_scope(
    db: Connection, named: Collection[RecordRef], objects: Set[str], *, follow_links: bool = True
) -> ErasureScope:
    """Returns the scope of erasing these records. Linked records count if they are of the `objects`."""
    linked = copies.with_linked_records(db, named) if follow_links else set()
    keys: dict[RecordRef, list[Binding]] = {
        record: [] for record in (*named, *(each for each in linked if each.object in objects))
    }
    own = [
        key for name, ids in group_by_object(keys).items() for key in erasures.keys_of_records(db, name, ids)
    ]
    copied = copies.keys_copied_to(db, keys.keys())
    for key in (*own, *copied):
        keys[RecordRef(key.object, key.record_id)].append(key)
    key_refs = {key.key_ref for key in (*own, *copied)}
    scope = ErasureScope(set(named), keys, key_refs - erasures.erased_among(db, key_refs))

    live_policies = {row.id for row in list_live_policies(db)}
    live = {key.key_ref for key in (*own, *copied) if key.policy_id in live_policies} & scope.unerased
    borrowed = live - {key.key_ref for key in own}
    scope.borrowed = list({key.key_ref: key for key in copied if key.key_ref in borrowed}.values())
    sharing = {
        None: Sharing.SOURCE,
        CopyState.PRESENT: Sharing.COPY,
        CopyState.REENCRYPTED: Sharing.REENCRYPTED,
    }
    for user in copies.users_of_keys(db, live):
        if (
            user.record not in keys
            and user.copy in sharing
            and scope.sharers.get(user.record) is not Sharing.REENCRYPTED
        ):
            scope.sharers[user.record] = sharing[user.copy]
    return scope


def find_unsettled_writes(
    db: Connection, scope: ErasureScope, before_epoch: int, searched: Set[str] = frozenset()
) -> UnsettledWrites:
    """Returns the pending keys of the records' objects that were handed out before this epoch.

    `searched` has the objects in which a person was looked for. Any write to those may add to her records.
    """
    found, ids = UnsettledWrites(), group_by_object(scope.keys)
    for page in pending_keys.list_pending(db, {*ids, *searched}):
        if page.epoch >= before_epoch:
            continue
        doubtful = {record for record in scope.keys if page.object in (record.object, *searched)}
        if page.object not in searched and not page.used:
            # Nothing shows that the dead proxy sent any of the page's other keys.
            cleared = pending_keys.predates_or_created(
                db, [key for record in doubtful for key in scope.keys[record]], page
            )
            if not (doubtful := {record for record in doubtful if record.id not in cleared}):
                continue
        found.records |= doubtful
        found.keys += len(page.used) or len(page.maybe_used)
        found.batches.update(*page.batches.values())
        if len(page.batches) < len(page.used) + len(page.maybe_used):
            found.lands_until_ms = max(found.lands_until_ms, page.lands_until_ms)
    return found


def find_carrying_batches(db: Connection, scope: ErasureScope) -> set[tuple[str, str]]:
    """Returns the Bulk uploads without results that have a token under one of the keys.

    An upsert among them may save that token in another record.
    """
    return {(job_id, batch_id) for _, job_id, batch_id in bulk.batches_with_keys(db, scope.unerased)}
