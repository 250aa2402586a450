"""`cpod schema`."""

from enum import StrEnum
from typing import Annotated

import typer

from cpod.cli.common import print_json


class SchemaKind(StrEnum):
    POLICY = "policy"
    CONFIG = "config"
    PROOF = "proof"
    TRUST = "trust"
    CHECKPOINT = "checkpoint"
    ANSWER = "answer"


def schema(
    kind: Annotated[
        SchemaKind, typer.Argument(help="Policy files, cpod.yaml, or one of the files that go to an auditor.")
    ] = SchemaKind.POLICY,
) -> None:
    """Print a JSON Schema, with which an editor or another program checks a file."""
    from cpod import schemas
    from cpod.schemas import documents

    print_json(documents.generate(kind) if kind in documents.DOCUMENTS else schemas.generate(kind))
