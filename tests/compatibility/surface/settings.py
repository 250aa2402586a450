"""Every key of cpod.yaml and of a policy file, as `cpod schema` gives them."""

import json

_BOUNDS = {
    "minimum": ("minimum", "minLength", "minItems", "minProperties"),
    "maximum": ("maximum", "maxLength", "maxItems"),
}


def describe_settings(shell):
    surface = {}
    for kind in ("config", "policy"):
        schema = json.loads(shell.run(f"cpod schema {kind}").stdout)
        _add(surface, kind, schema, schema.get("$defs", {}))
    return surface


def _add(surface, name, schema, definitions):
    properties = surface.setdefault(name, {})
    if "$ref" in schema:
        _add(surface, name, definitions[schema["$ref"].rpartition("/")[2]], definitions)
    for alternative in schema.get("anyOf", ()):
        _add(surface, name, alternative, definitions)

    if types := schema.get("type"):
        properties["types"] = sorted(
            {*properties.get("types", ()), *([types] if isinstance(types, str) else types)}
        )
    if "enum" in schema:
        properties["choices"] = [*properties.get("choices", ()), *schema["enum"]]
    if "default" in schema:
        properties["default"] = schema["default"]
    for bound, keywords in _BOUNDS.items():
        for keyword in schema.keys() & keywords:
            properties[bound] = schema[keyword]

    for key, member in schema.get("properties", {}).items():
        _add(surface, f"{name} {key}", member, definitions)
        if key in schema.get("required", ()):
            surface[f"{name} {key}"]["required"] = True
    for word, keyword in (("[]", "items"), ("*", "additionalProperties")):
        if isinstance(schema.get(keyword), dict):
            _add(surface, f"{name} {word}", schema[keyword], definitions)
