"""JSON Schemas of the documents that go to an auditor: proofs, trust files, checkpoints and answers.

They give the keys and their types. The rules that compare one value with another are in docs/spec/proof.md.
"""

from typing import Any

from pydantic.json_schema import DefsRef, GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from cpod.proof.formats import Answer, Proof, Trust, Witnessed
from cpod_keystore.protocol.statements import Document, VersionedStatement

DOCUMENTS: dict[str, type[Document]] = {
    "proof": Proof,
    "trust": Trust,
    "checkpoint": Witnessed,
    "answer": Answer,
}

_NULL = {"type": "null"}
_EVENTS_OF_VERSION_1 = [
    f"cpod/{kind}/v1"
    for kind in ("order", "term", "gap", "scan", "migration", "release", "export", "erasure")
]


class _DocumentSchemaGenerator(GenerateJsonSchema):
    """Generates a schema that is as strict as `Document.from_json`, which fills in no default."""

    def model_schema(self, schema: core_schema.ModelSchema) -> JsonSchemaValue:
        model, found = schema["cls"], super().model_schema(schema)
        del found["title"]
        if description := found.pop("description", None):
            found["description"] = " ".join(description.split("\n\n")[0].split())
        found["required"] = sorted(found["properties"])
        if issubclass(model, VersionedStatement):
            _tell_versions_apart(found, model)
        if model is Proof:
            found["allOf"] += _rules_of_a_proof()
        return found

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        return self.generate_inner(schema["schema"])

    def str_schema(self, schema: core_schema.StringSchema) -> JsonSchemaValue:
        found = super().str_schema(schema)
        # Few validators know Unicode's categories.
        found["pattern"] = found["pattern"].replace(r"\P{Cc}", r"[^\x00-\x1f\x7f-\x9f]")
        return found

    def tagged_union_schema(self, schema: core_schema.TaggedUnionSchema) -> JsonSchemaValue:
        return {"oneOf": super().tagged_union_schema(schema)["oneOf"]}  # `discriminator` is OpenAPI's.

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def normalize_name(self, name: str) -> DefsRef:
        """Turns `Logged[Receipt]` into `LoggedReceipt`, and the long name of a logged event likewise."""
        name = "LoggedEvent" if "Logged[Annotated" in name else name.replace("[", "").replace("]", "")
        return DefsRef(super().normalize_name(name))


def _tell_versions_apart(schema: JsonSchemaValue, model: type[VersionedStatement]) -> None:
    """A version's own keys are required and never null in that version, and unknown in any other."""
    schema["allOf"] = []
    for version, keys in model.OWN_KEYS.items():
        for key in keys:
            schema["required"].remove(key)
            schema["properties"][key], _ = schema["properties"][key]["anyOf"]
        absent = {"properties": dict.fromkeys(keys, False)}
        schema["allOf"].append({"if": _of_type(version), "then": {"required": list(keys)}, "else": absent})


def _rules_of_a_proof() -> list[JsonSchemaValue]:
    """It has a completion or else a successor, and in version 1 only that version's statements."""
    version_1 = _having(
        completion=_having(entry=_of_type("cpod/completion/v1")),
        generations={"items": _having(leases={"items": _having(entry=_of_type("cpod/leases-ended/v1"))})},
        events={"items": _having(entry=_of_type(*_EVENTS_OF_VERSION_1))},
        cosignatures={"items": _of_type("cpod/cosignature/v1")},
    )
    return [
        {"oneOf": [_having(completion=_NULL), _having(successor=_NULL)]},
        {"if": _of_type("cpod/proof/v1"), "then": version_1},
    ]


def _having(**keys: JsonSchemaValue) -> JsonSchemaValue:
    return {"properties": keys}


def _of_type(*names: str) -> JsonSchemaValue:
    return _having(type={"enum": list(names)})


def generate(kind: str) -> dict[str, Any]:
    """The JSON Schema of one kind of document, which is a key of DOCUMENTS."""
    schema = DOCUMENTS[kind].model_json_schema(schema_generator=_DocumentSchemaGenerator)
    return {"$schema": GenerateJsonSchema.schema_dialect, **schema}
