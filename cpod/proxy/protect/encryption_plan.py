"""Decides under which key, and in what form, each value of a plan is sealed. No I/O."""

import html
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from cpod.crypto import tokens
from cpod.errors import Refusal
from cpod.ids import short_id
from cpod.policy import RESTRICTED, Rule
from cpod.proxy.protect import policy_resolution
from cpod.proxy.protect.inspection import FieldValue, ProtectedWrite
from cpod.proxy.protect.record_lookup import origin_of
from cpod.proxy.protect.stored_records import GivenSelectors
from cpod.proxy.upstream.org_reader import OrgRecord
from cpod.runtime import encrypt
from cpod.runtime.decrypt import UNREADABLE
from cpod.runtime.encrypt import RecordKey, ValueToEncrypt
from cpod.salesforce import values
from cpod.salesforce.lookups import fold_case
from cpod.salesforce.plan import Operation
from cpod.state.permissions import Permissions, access_denied
from cpod.state.snapshot import LoadedPolicy, PolicySnapshot


@dataclass(eq=False, slots=True)
class TokenSlot:
    """A value, and the place in the request where its token goes."""

    item: ProtectedWrite
    field_value: FieldValue
    value: ValueToEncrypt
    is_valid: bool
    # A token that Salesforce must see instead of the value's own, to recognise the value.
    stored_token: str | None = None
    same_as: "TokenSlot | None" = None  # Likewise, an earlier value of this request.
    is_duplicate: bool = False  # Whether that token is another record's, so that the write should fail.

    @property
    def identity(self) -> tuple[str, str]:
        """What Salesforce would take for the same value of the same field."""
        return self.value.origin, fold_case(self.value.text, self.field_value.field)

    @property
    def token(self) -> str:
        return self.stored_token or (self.same_as.token if self.same_as else self.value.token)

    def put_token(self) -> None:
        write = self.item.write
        if self.field_value.is_in_body:
            write.editor[self.field_value.name] = self.token
        if write.match and self.field_value is self.item.upsert_key:
            write.match.replace(self.token)


@dataclass(slots=True)
class EncryptionPlan:
    slots: list[TokenSlot] = field(default_factory=list)
    markers: list[tuple[ProtectedWrite, FieldValue]] = field(default_factory=list)  # To be left out.


def plan_encryption(
    covered: list[ProtectedWrite],
    given: GivenSelectors,
    stored: Mapping[ProtectedWrite, OrgRecord],
    view: PolicySnapshot,
    permit: Permissions,
) -> EncryptionPlan:
    result = EncryptionPlan()
    writable: dict[str, LoadedPolicy] = {}
    record_keys: dict[tuple[object, str], RecordKey] = {}
    first_with: dict[tuple[str, str], tuple[object, TokenSlot]] = {}
    for item in covered:
        write, record = item.write, stored.get(item)
        is_new = write.operation is Operation.CREATE or record == {}
        # An update by id can succeed even though the look-up missed its record, as with an archived one.
        may_overwrite = not is_new or (write.operation is not Operation.CREATE and not write.match)
        record_id = write.record_id or (short_id(str(record.get("id"))) if record else None)
        owner: object = record_id or write.created_by or write
        earlier = None
        if is_new and item.upsert_key:
            # An upsert finds the record to which an earlier part of the request gives this value.
            identity = (
                origin_of(item.schema, item.upsert_key.field),
                fold_case(item.upsert_key.text or "", item.upsert_key.field),
            )
            owner, earlier = first_with.get(identity, (owner, None))
            record_id = owner if isinstance(owner, str) else None
        elif is_new and write.match and (key := item.schema.fields.get(write.match.field_name.lower())):
            owner = origin_of(item.schema, key), fold_case(write.match.value, key)

        if (
            view.record_locks
            and (item.field_values or given[item])
            and any(fence.is_locked(record_id) for fence in view.record_locks)
        ):
            raise Refusal("UNABLE_TO_LOCK_ROW", f"cpod is rewriting record {record_id}. Try again shortly.")

        for cell, rule in policy_resolution.resolve_rules(item, view, given[item], record, is_new=is_new):
            # The policy under which the stored value is, which differs from `rule` if the record moves.
            former = (
                None if is_new else policy_resolution.rule_before_write(item, view.policies, cell, record)
            )
            if former and (former.policy, former.origin) in view.released:
                former = None
            if former and not former.forbid and view.by_name[former.policy].is_suspended:
                raise encrypt.suspended_refusal(view.by_name[former.policy])
            if cell.text is None or rule is None or (rule.policy, rule.origin) in view.released:
                continue
            if (entry := writable.get(rule.policy)) is None:
                entry = writable[rule.policy] = _writable(view.by_name[rule.policy])
            # The stored value, and so its mask, may be from a policy that governed the record earlier.
            rules = view.policies.kinds_of_rule(item.object_name, cell.name.lower()) if may_overwrite else ()
            if rules and cell is not item.upsert_key and any(is_marker(cell.text, each) for each in rules):
                if former and former.policy != rule.policy:
                    raise policy_resolution.moved_without_value(cell)
                result.markers.append((item, cell))
                continue
            if rule.policy in permit.read_only:
                raise access_denied("write", item.schema.name, cell.field.name)
            if (
                cell is item.upsert_key and rule.policy in permit.hidden
            ):  # The outcome would show who has the value.
                raise access_denied("upsert by", item.schema.name, cell.field.name)
            if view.sends_plaintext(rule):
                continue
            if (record_key := record_keys.get((owner, rule.policy))) is None:
                record_key = record_keys[owner, rule.policy] = RecordKey(entry, item.object_name, record_id)
            placed = _place(item, cell, cell.text, rule, record_key)
            if cell is item.upsert_key:
                placed.same_as = earlier
                placed.stored_token = record[cell.field.name.lower()] if record else None
                if earlier and earlier.value.key is not placed.value.key:
                    raise policy_resolution.under_two_policies(item)
            if placed.value.is_indexed:
                first_with.setdefault(placed.identity, (owner, placed))
            result.slots.append(placed)
    return result


def _writable(entry: LoadedPolicy) -> LoadedPolicy:
    if entry.is_ended:
        raise encrypt.destroyed_refusal(entry)
    if entry.is_suspended:
        raise encrypt.suspended_refusal(entry)
    return entry


def _place(item: ProtectedWrite, cell: FieldValue, text: str, rule: Rule, key: RecordKey) -> TokenSlot:
    """An invalid value goes up as a token that is invalid in the same way.

    Salesforce then fails that record alone, in whatever shape its API has; and should it accept the token
    after all, the value is not lost.
    """
    fault = values.validation_error(text, cell.field)
    room, suffix = (math.inf if fault else cell.field.length), b""
    if cell.field.type == "email":
        is_too_long = fault is not None and fault.code == "STRING_TOO_LONG"
        room = math.inf if is_too_long else 0
        suffix = tokens.EMAIL_SUFFIX if fault is None or is_too_long else b""
    value = ValueToEncrypt(key, rule.origin, text, room, suffix, rule.search or cell.field.unique)
    return TokenSlot(item, cell, value, fault is None)


def is_marker(text: str, rule: Rule) -> bool:
    """Whether this is something that cpod shows in place of a value."""
    masks = [mask for mask in (rule.mask, *rule.former_masks) if mask]
    markers = [marker.strip().lower() for marker in (RESTRICTED, UNREADABLE, rule.when_deleted) if marker]
    # Some APIs deliver text with HTML entities, and it may come back that way.
    spellings = {text, html.unescape(text)} if "&" in text else {text}
    return any(each.lower() in markers or any(mask.could_give(each) for mask in masks) for each in spellings)
