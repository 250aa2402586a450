"""The keys of a JSON value, at every depth, and the types of their values."""

import re

_TYPES = {dict: "object", list: "array", str: "string", bool: "boolean", int: "number", float: "number"}
_DIGEST_OR_RECORD_ID = re.compile(r"[0-9a-f]{32,}|(?=.*\d)[0-9A-Za-z]{15}([0-9A-Za-z]{3})?")


def add_shape(surface, name, value, opaque=()):
    """Keys that are data become `*`. Of the members named in `opaque`, only the type is described."""
    properties = surface.setdefault(name, {})
    properties["types"] = sorted({*properties.get("types", ()), _TYPES.get(type(value), "null")})
    if name.rpartition(" ")[2] in opaque:
        return
    if isinstance(value, dict):
        for key, member in value.items():
            add_shape(
                surface, f"{name} {'*' if _DIGEST_OR_RECORD_ID.fullmatch(key) else key}", member, opaque
            )
    elif isinstance(value, list):
        for member in value:
            add_shape(surface, f"{name} []", member, opaque)
