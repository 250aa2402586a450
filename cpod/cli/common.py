"""Options and output that commands share. Imports stay light, so that --help is quick."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from cpod.home import Home

HOME_VARIABLE = "CPOD_HOME"

# Use as `home: HomeOption = None` and `as_json: JsonOption = False`.
HomeOption = Annotated[
    Path | None,
    typer.Option(
        "--home", metavar="DIR", help="Where cpod keeps its state. Default: $CPOD_HOME, or ~/.cpod."
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]


def home_path(home: Path | None) -> Path:
    return (home or Path(os.environ.get(HOME_VARIABLE) or "~/.cpod")).expanduser().absolute()


def open_home(home: Path | None) -> "Home":
    from cpod.home import Home

    return Home.open(home_path(home))


def print_json(data: object) -> None:
    typer.echo(json.dumps(data, indent=2))


def print_text(text: str, *, err: bool = False) -> None:
    """Prints with control characters escaped, so that text from a file cannot steer the terminal."""
    typer.echo(
        "".join(char if char.isprintable() or char == "\n" else ascii(char)[1:-1] for char in text), err=err
    )
