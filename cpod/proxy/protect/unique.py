"""Keeps unique fields unique, though equal values of two records have different tokens."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from cpod.errors import Refusal
from cpod.ids import short_id
from cpod.proxy.protect.encryption_plan import TokenSlot
from cpod.proxy.protect.record_lookup import Finder
from cpod.proxy.upstream.org_reader import OrgRecord
from cpod.salesforce.plan import Plan


async def keep_unique(placed: Sequence[TokenSlot], plan: Plan, finder: Finder) -> None:
    """Marks new values to be claimed, and makes sure that Salesforce will see a duplicate as one."""
    if not any(each.field_value.field.unique or each.field_value is each.item.upsert_key for each in placed):
        return
    # To a writer who may not read the field, a duplicate error or a contended claim would confirm a guess.
    blind = {each for each in placed if each.value.key.policy.row.name in finder.permit.hidden}
    for each in blind:
        if each.field_value.field.unique:
            finder.pass_over(each.item.schema, each.field_value.field)
    holders = await _holders([each for each in placed if each not in blind], finder)
    first_with: dict[tuple[str, str], TokenSlot] = {}
    uses = Counter(each.identity for each in placed)
    is_repairable = not (plan.is_single_write or plan.is_queued)
    for each in placed:
        is_key, key = each.field_value is each.item.upsert_key, each.value.key
        if not (each.is_valid and (is_key or each.field_value.field.unique)):
            continue
        first = first_with.setdefault(each.identity, each)
        if each.stored_token or each.same_as:
            continue
        # A value keeps one token throughout a request. Otherwise its holder, by writing it in another letter
        # case, would get a token that the other parts do not collide with. The repair sets the case.
        is_pinned = is_repairable and uses[each.identity] > 1
        if found := holders.get(each):
            own = [record for record in found if short_id(str(record["id"])) == key.record_id]
            if not own:
                _duplicate(each, plan, f"record with id: {str(found[0]['id'])[:15]}")
            if is_pinned or not own:
                each.stored_token, each.is_duplicate = (
                    (own or found)[0][each.field_value.field.name.lower()],
                    True,
                )
        elif first.value.key is not key:
            _duplicate(each, plan, "another record of this request")
            each.same_as = first
        elif is_pinned and first.value.text != each.value.text:
            each.same_as, each.is_duplicate = first, True
        elif first is each and each not in blind and not (plan.is_queued and key.record_id):
            # A claim by a record that has its key ends only with the reply, and a queued write has none.
            each.value.claimed_as = each.identity[1]
            key.is_shared |= is_key or plan.is_queued


async def _holders(placed: Sequence[TokenSlot], finder: Finder) -> dict[TokenSlot, list[OrgRecord]]:
    by_origin: defaultdict[str, list[TokenSlot]] = defaultdict(list)
    for each in placed:
        if each.is_valid and each.field_value.field.unique and each.field_value is not each.item.upsert_key:
            by_origin[each.value.origin].append(each)
    holders: dict[TokenSlot, list[OrgRecord]] = {}
    for group in by_origin.values():
        texts = [each.value.text for each in group]
        found = await finder.find(
            group[0].item.schema, group[0].field_value.field, texts, must_be_complete=False
        )
        holders.update(zip(group, found, strict=True))
    return holders


def _duplicate(placed: TokenSlot, plan: Plan, holder: str) -> None:
    """One record among several is sent with the holder's token, so that Salesforce fails it alone.

    That is safe only if cpod sees the reply, and can repair the record should the write succeed after all.
    """
    if plan.is_single_write or plan.is_queued:
        name = placed.field_value.field.name
        message = f"duplicate value found: {name} duplicates value on {holder}"
        raise Refusal(
            "DUPLICATE_VALUE", message if plan.is_single_write else f"{message}. No record was sent."
        )
    placed.is_duplicate = True
