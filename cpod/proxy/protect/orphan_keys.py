"""Gives up the keys of new records that Salesforce has refused, since no erasure could ever find them.

It takes Salesforce's explicit word. A reply that merely lacks an id may be about a record that exists.
"""

from collections.abc import Callable
from typing import Any

import structlog

from cpod.catalog import erasures
from cpod.errors import Unavailable
from cpod.proxy.protect.pipeline import ProtectionResult
from cpod.runtime.encrypt import RecordKey
from cpod.runtime.manager import KeyManager
from cpod.salesforce.plan import RecordWrite

log = structlog.get_logger()

REJECTING_STATUSES = (400, 403, 404)
_REFUSED = object()


def note_all_rejected(protected: ProtectionResult) -> None:
    """For a request that Salesforce has refused as a whole."""
    protected.rejected_keys = _refused_keys(protected, lambda _: True)


def note_json_results(protected: ProtectionResult, reply: Any) -> None:
    """For a JSON reply with a result for each record or subrequest."""
    marked = _mark(reply)
    protected.rejected_keys = _refused_keys(protected, lambda write: write.find_saved_id(marked) is _REFUSED)


def note_soap_results(protected: ProtectionResult, saved_ids: list[str | None]) -> None:
    """For a SOAP reply."""
    marked = [saved or _REFUSED for saved in saved_ids]
    protected.rejected_keys = _refused_keys(protected, lambda write: write.find_saved_id(marked) is _REFUSED)


async def discard_rejected(protected: ProtectionResult, keys: KeyManager) -> None:
    """Call once the reply has been opened, since its errors may quote the tokens."""
    if protected.rejected_keys:
        try:
            await keys.catalog.write_batched(
                erasures.discard_keys, [key.binding("") for key in protected.rejected_keys]
            )
        except Unavailable:
            log.error("refused_keys_kept", count=len(protected.rejected_keys))


def _refused_keys(protected: ProtectionResult, is_refused: Callable[[RecordWrite], bool]) -> set[RecordKey]:
    """Spares any key that another request, or another record of this one, may have been saved with."""
    fresh = [(write, key) for write, key in protected.unbound if key.record_id is None and not key.is_shared]
    spared = {key for write, key in fresh if not is_refused(write)}
    lent = (
        {each.same_as.value.key for each in protected.repairs.at_risk if each.same_as}
        if protected.repairs
        else set()
    )
    return {key for _, key in fresh} - spared - lent


def _mark(node: Any) -> Any:
    """Makes each refusal look like a saved record with a telltale id, which its write then finds."""
    if isinstance(node, list):
        return [_mark(item) for item in node]
    if not isinstance(node, dict):
        return node
    if node.get("success") is False:
        return {"id": _REFUSED}
    if node.get("httpStatusCode", node.get("statusCode")) in REJECTING_STATUSES:
        return node | {"body": {"id": _REFUSED}, "result": {"id": _REFUSED}}
    return {name: _mark(value) for name, value in node.items()}
