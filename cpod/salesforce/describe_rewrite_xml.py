"""What `describing` does to a describe in JSON, for those in XML: SOAP's, and REST's when asked for."""

from typing import Any

from cpod.errors import Refusal
from cpod.salesforce import xmlbody
from cpod.salesforce.describe_rewrite import SearchablePolicyFields, WithSchema, lost_abilities
from cpod.salesforce.schema import ObjectSchema, Schemas
from cpod.salesforce.xmlbody import Element, local_name

_LISTS = ("fields", "childRelationships", "referenceTo")
_NUMBERS = ("length", "byteLength")
_FLAGS = {"true": True, "false": False}


def adjust_xml_reply(body: bytes, policies: SearchablePolicyFields, schemas: Schemas) -> bytes | None:
    """The reply, adjusted. None if it stays. May raise SchemaNeeded."""
    try:
        root = xmlbody.parse(body)
    except Refusal:
        return None
    changed = False
    for describe in (root, *root.findall("{*}Body/*/{*}result")):
        if describe.find("{*}fields/{*}filterable") is None:
            continue
        schema = ObjectSchema.from_describe(_as_json(describe))
        known = WithSchema(schema, schemas)
        for field in describe.findall("{*}fields"):
            lost = lost_abilities(schema.name, field.findtext("{*}name") or "", policies, known)
            for ability in field:
                if local_name(ability) in lost and ability.text == "true":
                    ability.text, changed = "false", True
    return xmlbody.dump(root) if changed else None


def _as_json(element: Element) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for child in element:
        name, text = local_name(child), child.text
        value = _as_json(child) if len(child) else _FLAGS.get(text or "", text)
        if name in _LISTS:
            members.setdefault(name, []).extend([value] if value else [])
        else:
            members[name] = int(text or 0) if name in _NUMBERS else value
    return members
