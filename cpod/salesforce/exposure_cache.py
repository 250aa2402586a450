"""Remembers what a field exposes, for as long as the policies and describes behind the answer are in use."""

import weakref
from typing import NamedTuple

from cpod.salesforce.exposure import ObjectField, protected_sources
from cpod.salesforce.schema import ObjectSchema, PolicyFields, Schemas


class _Recorder:
    """Notes which describes a decision reads."""

    def __init__(self, schemas: Schemas) -> None:
        self._schemas = schemas
        self.stamps: dict[str, object] = {}

    def get(self, object_name: str) -> ObjectSchema | None:
        schema = self._schemas.get(object_name)
        self.stamps[object_name] = schema and schema.marker
        return schema


class _Trace(NamedTuple):
    coverage: weakref.ref[PolicyFields]
    stamps: dict[str, object]
    sources: frozenset[ObjectField]

    def still_holds(self, coverage: PolicyFields, schemas: Schemas) -> bool:
        if self.coverage() is not coverage:
            return False
        for object_name, stamp in self.stamps.items():
            schema = schemas.get(object_name)
            if (schema and schema.marker) is not stamp:
                return False
        return True


def cached_protected_sources(
    schema: ObjectSchema, name: str, coverage: PolicyFields, schemas: Schemas
) -> frozenset[ObjectField]:
    """`protected_sources` for a key of `schema.fields`. May raise SchemaNeeded."""
    trace: _Trace | None = schema.exposure_cache.get(name)
    if trace is None or not trace.still_holds(coverage, schemas):
        recorder = _Recorder(schemas)
        sources = protected_sources(schema.name, name, coverage, recorder)
        trace = schema.exposure_cache[name] = _Trace(weakref.ref(coverage), recorder.stamps, sources)
    return trace.sources
