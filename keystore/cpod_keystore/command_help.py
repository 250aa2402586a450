"""The help of a command, without the Python types that Typer puts in it. `cpod` uses this too."""

import re
from typing import Any

from typer.core import TyperCommand

_TYPE = re.compile(r" <[^|]*>$")  # As in `--port <int range>`. A list of choices has bars, and stays.


class PlainHelpCommand(TyperCommand):
    """A command whose help says `OBJECT` and `--port PORT`, not `OBJECT <str>` and `--port <int range>`."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [re.sub("[{}]", "", piece).upper() for piece in super().collect_usage_pieces(ctx)]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            if not (record := parameter.get_help_record(ctx)):
                continue
            term, text = record
            if parameter.param_type_name == "argument":
                name, space, choices = _TYPE.sub("", term).partition(" ")
                sections["Arguments"].append((name.upper() + space + choices, text))
            else:
                placeholder = str(parameter.name).split("_")[-1].upper()
                sections["Options"].append((_TYPE.sub(f" {placeholder}", term), text))
        for heading, rows in sections.items():
            if rows:
                with formatter.section(heading):
                    formatter.write_dl(rows)
