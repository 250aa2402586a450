"""Gives a record tokens of its own when Salesforce has saved it with another record's.

That happens if a value leaves its record between cpod's look-up and the write, perhaps in the same request.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import structlog

from cpod.errors import CpodError
from cpod.ids import short_id
from cpod.proxy.protect.encryption_plan import TokenSlot
from cpod.proxy.protect.inspection import ProtectedWrite
from cpod.proxy.protect.record_lookup import Finder
from cpod.proxy.upstream.client import UpstreamFailure
from cpod.runtime import encrypt
from cpod.runtime.encrypt import RecordKey

log = structlog.get_logger()


def is_at_risk(placed: TokenSlot) -> bool:
    """Whether the token is one record's, in a write that could end up in another."""
    return placed.is_duplicate or bool(placed.item.upsert_key and placed.value.key.record_id)


@dataclass(frozen=True, slots=True)
class Repairs:
    at_risk: Sequence[TokenSlot]
    finder: Finder

    async def run(self, reply: Any) -> None:
        latest: dict[tuple[str, str], TokenSlot] = {}
        for each in self.at_risk:
            saved_id = short_id(str(each.item.write.find_saved_id(reply)))
            if saved_id and (each.is_duplicate or saved_id != each.value.key.record_id):
                latest[saved_id, each.value.origin] = each
        misplaced: defaultdict[tuple[ProtectedWrite, str], list[TokenSlot]] = defaultdict(list)
        for (saved_id, _), each in latest.items():
            misplaced[each.item, saved_id].append(each)
        for (item, record_id), placed in misplaced.items():
            try:
                if remaining := await self._still_stored(item, record_id, placed):
                    await self._reseal(item, record_id, remaining)
                    log.warning("record_resealed", object=item.schema.name, record=record_id)
            except (CpodError, UpstreamFailure):
                # The record exists and its tokens open. An error would make the client write it again.
                log.error("key_shared", object=item.schema.name, records=[record_id])

    async def _still_stored(
        self, item: ProtectedWrite, record_id: str, placed: list[TokenSlot]
    ) -> list[TokenSlot]:
        """A later part of the request may have changed the field again, and a repair must not undo that."""
        names = [each.field_value.field.name.lower() for each in placed]
        (found,) = await self.finder.find(item.schema, item.schema.fields["id"], [record_id], names)
        if not found:
            raise CpodError("The caller cannot read the record.")
        return [each for each, name in zip(placed, names, strict=True) if found[0].get(name) == each.token]

    async def _reseal(self, item: ProtectedWrite, record_id: str, placed: list[TokenSlot]) -> None:
        own = {
            each.value.key: RecordKey(each.value.key.policy, item.object_name, record_id) for each in placed
        }
        values = {
            each.field_value.field.name: dataclasses.replace(
                each.value, key=own[each.value.key], claimed_as=None
            )
            for each in placed
        }
        await encrypt.encrypt_values(self.finder.keys, self.finder.view, list(values.values()))
        await self.finder.org.update_record(
            item.schema, record_id, {name: each.token for name, each in values.items()}
        )
