"""`cpod schema`."""

from enum import StrEnum
from typing import Annotated

import typer

from cpod.cli.common import print_json


class SchemaKind(StrEnum):
    POLICY = "policy"
    CONFIG = "config"


def schema(
    kind: Annotated[SchemaKind, typer.Argument(help="Policy files, or cpod.yaml.")] = SchemaKind.POLICY,
) -> None:
    """Print a JSON Schema, with which an editor completes and checks a file as you type."""
    from cpod.schemas import generate

    print_json(generate(kind))
