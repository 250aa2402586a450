"""Makes `describe` tell what Salesforce can no longer do with a field that holds tokens."""

import json
import re
from dataclasses import dataclass
from typing import Any, Protocol

from cpod.salesforce import jsonbody
from cpod.salesforce.exposure import protected_sources
from cpod.salesforce.jsonbody import Number, dig
from cpod.salesforce.schema import ObjectSchema, PolicyFields, Schemas

ABILITIES = frozenset({"filterable", "sortable", "groupable", "aggregatable", "idLookup"})
_KEPT_BY_SEARCH = frozenset({"filterable", "idLookup"})
_DESCRIBE = re.compile(r"(?<!/tooling)/sobjects/(\w+)/describe/?(?:\?.*)?\Z", re.IGNORECASE | re.ASCII)


class SearchablePolicyFields(PolicyFields, Protocol):
    def is_searchable(self, object_name: str, field: str) -> bool: ...


@dataclass(frozen=True, slots=True)
class WithSchema:
    """Schemas that include one just read from a reply, which saves asking for it again."""

    schema: ObjectSchema
    others: Schemas

    def get(self, object_name: str) -> ObjectSchema | None:
        return (
            self.schema if object_name.lower() == self.schema.name.lower() else self.others.get(object_name)
        )


def lost_abilities(
    object_name: str, field_name: str, policies: SearchablePolicyFields, schemas: Schemas
) -> frozenset[str]:
    """Which of ABILITIES turn false for this field. May raise SchemaNeeded."""
    if not protected_sources(object_name, field_name, policies, schemas):
        return frozenset()
    is_searchable = policies.is_searchable(object_name.lower(), field_name.lower())
    return ABILITIES - _KEPT_BY_SEARCH if is_searchable else ABILITIES


def described_object(target: str) -> str | None:
    """The object, if this is the URL of a describe."""
    found = _DESCRIBE.search(target)
    return found[1] if found else None


def describe_subrequests(document: Any) -> list[dict[str, Any]]:
    """The subrequests that are describes, in a composite or batch request that has been planned."""
    parts = dig(document, "compositeRequest") or dig(document, "batchRequests") or ()
    return [part for part in parts if described_object(part["url"])]


def adjust_json_reply(body: bytes, policies: SearchablePolicyFields, schemas: Schemas) -> bytes | None:
    """A describe, composite or batch reply in JSON, adjusted. None if it stays. May raise SchemaNeeded."""
    try:
        reply = json.loads(body, parse_float=Number, parse_int=Number)
    except ValueError:
        return None
    results = [
        reply,
        *(dig(part, "body") for part in dig(reply, "compositeResponse") or ()),
        *(dig(part, "result") for part in dig(reply, "results") or ()),
    ]
    describes = [result for result in results if dig(result, "fields", 0, "filterable") is not None]
    changed = [_adjust(describe, policies, schemas) for describe in describes]
    return jsonbody.dump(reply) if any(changed) else None


def _adjust(describe: dict[str, Any], policies: SearchablePolicyFields, schemas: Schemas) -> bool:
    known = WithSchema(ObjectSchema.from_describe(describe), schemas)
    changed = False
    for field in describe["fields"]:
        for ability in lost_abilities(describe["name"], field["name"], policies, known):
            if field.get(ability):
                field[ability], changed = False, True
    return changed
