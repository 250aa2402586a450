"""Fuzz targets for cpod's own parsers. Each module has `seeds()` and `check(data)`, and needs no atheris."""

TARGETS = ("tokens", "soql", "csv", "proofs")
