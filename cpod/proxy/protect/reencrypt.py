"""Repairs a record that Salesforce has saved with another record's token, by giving it tokens of its own.

That happens if a value leaves its record between cpod's look-up and the write, perhaps in the same request.
Without a repair, erasing the one record would delete the other's value too. See docs/spec/claims.md.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import structlog

from cpod.catalog import copies, records
from cpod.catalog.aio import ThreadedCatalog
from cpod.catalog.refs import Binding
from cpod.crypto import tokens
from cpod.errors import CpodError
from cpod.ids import short_id
from cpod.proxy.protect.encryption_plan import TokenSlot, names_record_id
from cpod.proxy.protect.inspection import ProtectedWrite
from cpod.proxy.protect.record_lookup import RecordLookup
from cpod.runtime import encrypt
from cpod.runtime.encrypt import RecordKey

log = structlog.get_logger()


def may_need_repair(slot: TokenSlot) -> bool:
    """Whether the slot's token belongs to one record, in a write that could end up in another.

    That is so for a duplicate, which Salesforce may accept after all, and for a stored token that an upsert
    resends, since the upsert may match another record than it did at the look-up, or none.
    """
    is_resent = bool(slot.stored_token or slot.value.key.record_id or (slot.same_as and slot.expected_id))
    return slot.is_duplicate or (is_resent and not names_record_id(slot.write.planned))


async def find_key_refs(slots: Sequence[TokenSlot], catalog: ThreadedCatalog) -> list[tuple[TokenSlot, str]]:
    """Returns each slot with the key of the token that it sends."""
    sent = {slot: slot.token.removesuffix(tokens.EMAIL_SUFFIX.decode()) for slot in slots}
    key_refs = await catalog.read(records.key_refs_of, set(sent.values()))
    return [(slot, key_refs[token]) for slot, token in sent.items() if token in key_refs]


@dataclass(frozen=True, slots=True)
class Repairs:
    """The slots of one request that may need a repair. Salesforce's reply tells which do."""

    slots: Sequence[TokenSlot]
    lookup: RecordLookup

    def _find_misplaced(self, reply: Any) -> dict[tuple[ProtectedWrite, str], list[TokenSlot]]:
        """Returns the slots that were saved with a token not their own, by write and saved record id.

        If the request wrote one field of a record several times, only the last such slot counts.
        """
        latest: dict[tuple[str, str], TokenSlot] = {}
        for slot in self.slots:
            saved_id = short_id(str(slot.write.planned.find_saved_id(reply)))
            if saved_id and (slot.is_duplicate or saved_id != slot.expected_id):
                latest[saved_id, slot.value.origin] = slot
        misplaced: defaultdict[tuple[ProtectedWrite, str], list[TokenSlot]] = defaultdict(list)
        for (saved_id, _), slot in latest.items():
            misplaced[slot.write, saved_id].append(slot)
        return misplaced

    async def run(self, reply: Any) -> None:
        """Re-encrypts the records that the parsed reply shows to need it. A failure is only logged."""
        for (write, record_id), slots in self._find_misplaced(reply).items():
            try:
                copied = await self._note_copies(record_id, slots)
                if remaining := await self._still_stored(write, record_id, slots):
                    await self._reencrypt(write, record_id, remaining)
                    log.warning("record_resealed", object=write.schema.name, record=record_id)
                await self.lookup.context.keys.catalog.write_batched(copies.mark_replaced, copied)
            except CpodError:
                # The record exists and can be decrypted. An error would make the client write it again.
                log.error("key_shared", object=write.schema.name, records=[record_id])

    async def _note_copies(self, record_id: str, slots: list[TokenSlot]) -> list[Binding]:
        """Tells the catalog that the record has had these tokens, which its field history may keep."""
        catalog = self.lookup.context.keys.catalog
        copied = [
            Binding(key_ref, record_id, slot.value.key.policy.row.id, slot.write.object_name)
            for slot, key_ref in await find_key_refs(slots, catalog)
        ]
        await catalog.write_batched(records.bind_extra_keys, copied)
        return copied

    async def _still_stored(
        self, write: ProtectedWrite, record_id: str, slots: list[TokenSlot]
    ) -> list[TokenSlot]:
        """Returns the slots whose token the record still has.

        A later part of the request may have changed the field again, and a repair must not undo that.
        """
        names = [slot.field_value.field.name.lower() for slot in slots]
        (found,) = await self.lookup.find_records(write.schema, write.schema.fields["id"], [record_id], names)
        if not found:
            raise CpodError("The caller cannot read the record.")
        return [slot for slot, name in zip(slots, names, strict=True) if found[0].get(name) == slot.token]

    async def _reencrypt(self, write: ProtectedWrite, record_id: str, slots: list[TokenSlot]) -> None:
        """Encrypts the values under the record's own keys, and updates the record as the caller."""
        own_keys = {
            slot.value.key: RecordKey(slot.value.key.policy, write.object_name, record_id) for slot in slots
        }
        values = {
            slot.field_value.field.name: dataclasses.replace(
                slot.value, key=own_keys[slot.value.key], claimed_as=None
            )
            for slot in slots
        }
        context = self.lookup.context
        await encrypt.encrypt_values(context.keys, context.snapshot, list(values.values()))
        await context.org.update_record(
            write.schema, record_id, {name: slot.token for name, slot in values.items()}
        )
