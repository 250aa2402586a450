"""Learns which record an upsert has updated, where Salesforce's reply does not say.

Before API version 46.0 such a reply has no id, and cpod does not parse every format of the later ones.
"""

from collections import defaultdict
from collections.abc import Sequence, Set
from contextlib import suppress
from dataclasses import dataclass

from cpod.errors import CpodError
from cpod.proxy.protect.encryption_plan import TokenSlot
from cpod.proxy.protect.record_lookup import RecordLookup
from cpod.runtime.encrypt import RecordKey


@dataclass(frozen=True, slots=True)
class ExpectedRecords:
    """The slots with a new key of those upserts for which the look-up found a record."""

    slots: Sequence[TokenSlot]
    lookup: RecordLookup

    async def confirm(self, settled: Set[RecordKey]) -> list[tuple[RecordKey, str]]:
        """Reads the expected records, and returns each key that is not `settled` and that its record has.

        After a failure the keys stay pending. An error would make the client repeat a write that was saved.
        """
        by_object: defaultdict[str, list[TokenSlot]] = defaultdict(list)
        for slot in self.slots:
            if slot.value.key not in settled:
                by_object[slot.write.object_name].append(slot)
        confirmed: dict[RecordKey, str] = {}
        for slots in by_object.values():
            schema, ids = slots[0].write.schema, [slot.expected_id or "" for slot in slots]
            names = [slot.field_value.field.name.lower() for slot in slots]
            with suppress(CpodError):
                found = await self.lookup.find_records(schema, schema.fields["id"], ids, sorted(set(names)))
                for slot, record_id, name, records in zip(slots, ids, names, found, strict=True):
                    if records and records[0].get(name) == slot.token:
                        confirmed[slot.value.key] = record_id
        return list(confirmed.items())
