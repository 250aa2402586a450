"""`cpod demo`."""

import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from cpod.cli.common import print_text

_PLAIN = str.maketrans({"→": ">", "…": "..."})


def demo(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for the proof and its certificates.")
    ] = Path("cpod-demo"),
) -> None:
    """Protect two customers, revoke one, restore a backup and verify the proof. Keeps only the proof."""
    from cpod.demo import output
    from cpod.demo.environment import start_environment
    from cpod.demo.story import run_demo

    output.prepare_folder(out)
    # So that a `kill` also stops the proxy and removes the temporary home.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    is_unicode = sys.stdout.encoding.lower().startswith("utf")
    with start_environment() as environment:
        for line in run_demo(environment, out):
            print_text(line if is_unicode else line.translate(_PLAIN))
