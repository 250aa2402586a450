"""Keeps unique fields unique, though equal values of two records have different tokens.

Salesforce can compare only tokens. So cpod looks for a record that already has each value, its *owner*, and
claims the values that have none. docs/spec/claims.md explains the whole protocol.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence, Set

from cpod.errors import Refusal
from cpod.ids import short_id
from cpod.proxy.protect.encryption_plan import TokenSlot, ValueIdentity
from cpod.proxy.protect.record_lookup import RecordLookup
from cpod.proxy.upstream.org_reader import OrgRecord
from cpod.runtime.encrypt import RecordKey
from cpod.salesforce.plan import Plan


async def keep_unique(slots: Sequence[TokenSlot], plan: Plan, lookup: RecordLookup) -> None:
    """Looks up the owners of the unique values that a request writes, and then runs `resolve_duplicates`."""
    if not any(slot.field_value.field.unique or slot.field_value is slot.write.upsert_key for slot in slots):
        return
    # To a caller who may not read the field, a duplicate error or a wait for a claim would confirm a guess.
    hidden_policies = lookup.context.permissions.hidden
    hidden = {slot for slot in slots if slot.value.key.policy.row.name in hidden_policies}
    for slot in hidden:
        if slot.field_value.field.unique:
            lookup.note_partly_searched(slot.write.schema, slot.field_value.field)
    owners = await _find_owners([slot for slot in slots if slot not in hidden], lookup)
    resolve_duplicates(slots, owners, hidden, plan)


async def _find_owners(slots: Sequence[TokenSlot], lookup: RecordLookup) -> dict[TokenSlot, list[OrgRecord]]:
    """Returns the records that have each unique value. An upsert's key has been looked up already."""
    by_origin: defaultdict[str, list[TokenSlot]] = defaultdict(list)
    for slot in slots:
        if slot.is_valid and slot.field_value.field.unique and slot.field_value is not slot.write.upsert_key:
            by_origin[slot.value.origin].append(slot)
    owners: dict[TokenSlot, list[OrgRecord]] = {}
    for group in by_origin.values():
        schema, field = group[0].write.schema, group[0].field_value.field
        texts = [slot.value.text for slot in group]
        found = await lookup.find_records(schema, field, texts, must_be_complete=False)
        owners.update(zip(group, found, strict=True))
    return owners


def resolve_duplicates(
    slots: Sequence[TokenSlot],
    owners: Mapping[TokenSlot, Sequence[OrgRecord]],
    hidden: Set[TokenSlot],
    plan: Plan,
) -> None:
    """Decides, for each unique value and upsert key, whether it is a duplicate or must be claimed. No I/O.

    A duplicate is refused, or is given its owner's token so that Salesforce rejects it. `hidden` has the
    slots whose policy the caller may not read. They are compared only with the request's own values.
    """
    # A value that a request writes several times keeps one token throughout. Otherwise its owner, by writing
    # it in another letter case, would get a token with which the other writes do not collide. The repair
    # then stores the letter case that was asked for, so this needs a plan that can be repaired.
    uses = Counter(slot.identity for slot in slots) if _can_repair(plan) else {}
    first_with: dict[ValueIdentity, TokenSlot] = {}
    for slot in slots:
        is_upsert_key = slot.field_value is slot.write.upsert_key
        if not (slot.is_valid and (is_upsert_key or slot.field_value.field.unique)):
            continue
        identity = slot.identity
        first = first_with.setdefault(identity, slot)
        if slot.stored_token or slot.same_as:  # An upsert that has found its record.
            continue
        keeps_one_token = uses.get(identity, 0) > 1
        if found := owners.get(slot):
            _resolve_stored_value(slot, found, plan, keeps_one_token=keeps_one_token)
        elif first is not slot:
            _resolve_repeated_value(slot, first, plan, keeps_one_token=keeps_one_token)
        elif slot not in hidden:
            _claim(slot, identity, plan, is_upsert_key=is_upsert_key)


def _resolve_stored_value(
    slot: TokenSlot, owners: Sequence[OrgRecord], plan: Plan, *, keeps_one_token: bool
) -> None:
    """Handles a value that Salesforce has. It is no duplicate if the write is for the record that has it."""
    own = [record for record in owners if short_id(str(record["id"])) == slot.expected_id]
    if own:
        slot.current_text = own[0][slot.field_value.field.name.lower()]
    else:
        _refuse_unless_repairable(slot, plan, f"record with id: {str(owners[0]['id'])[:15]}")
    if keeps_one_token or not own:
        slot.stored_token = (own or owners)[0][slot.field_value.field.name.lower()]
        slot.is_duplicate = True


def _resolve_repeated_value(slot: TokenSlot, first: TokenSlot, plan: Plan, *, keeps_one_token: bool) -> None:
    """Handles a value that no record has yet, but that an earlier slot of the request writes too."""
    if first.record != slot.record or first.value.key.policy is not slot.value.key.policy:
        _refuse_unless_repairable(slot, plan, "another record of this request")
        slot.same_as, slot.is_duplicate = first, True
    elif first.value.text == slot.value.text:
        slot.same_as = first
    elif keeps_one_token:
        slot.same_as, slot.is_duplicate = first, True


def _claim(slot: TokenSlot, identity: ValueIdentity, plan: Plan, *, is_upsert_key: bool) -> None:
    """Marks a value to be claimed when it is encrypted."""
    # A shared claim ends when its key is bound, which an existing record's key already is. An exclusive one
    # ends with the reply, which comes before a queued write is made. Neither would last long enough.
    if plan.is_queued and slot.expected_id:
        return
    _, slot.value.claimed_as = identity
    if is_upsert_key or plan.is_queued:
        key = slot.value.key
        slot.value.key = RecordKey(key.policy, key.object_name, None, is_shared=True)


def _refuse_unless_repairable(slot: TokenSlot, plan: Plan, owner: str) -> None:
    if not _can_repair(plan):
        message = f"duplicate value found: {slot.field_value.field.name} duplicates value on {owner}"
        if not plan.is_single_write:
            message += ". No record was sent."
        raise Refusal("DUPLICATE_VALUE", message)


def _can_repair(plan: Plan) -> bool:
    """Whether a duplicate may go up with its owner's token, so that Salesforce rejects that record alone.

    The write could be saved after all, and must then be repaired. That needs a reply that says so, which a
    queued write does not have. A single write gains nothing from it, since cpod can give the error itself.
    """
    return not (plan.is_single_write or plan.is_queued)
