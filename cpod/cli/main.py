"""The `cpod` command."""

import os
import sys
import traceback
from typing import Annotated

import typer

from cpod import __version__
from cpod.cli.commands import COMMANDS, SectionedGroup, register
from cpod.cli.common import HOME_VARIABLE, HomeOption, print_text
from cpod.errors import CpodError, WaitingForOperators
from cpod_keystore.hardening import harden

app = typer.Typer(
    cls=SectionedGroup,
    help="Encrypt Salesforce fields, and delete them everywhere by destroying a key.",
    epilog="New here? Run `cpod demo`. For details, run `cpod COMMAND --help`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
register(app, COMMANDS)


def _print_version(wanted: bool) -> None:
    if wanted:
        print_text(f"cpod {__version__}")
        raise typer.Exit


@app.callback()
def _shared_options(
    home: HomeOption = None,
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    if home is not None:
        os.environ[HOME_VARIABLE] = str(home)


def main() -> None:
    """Exits with 0 when done, 1 on failure or a wait for operators, and 2 on wrong usage."""
    try:
        umask = os.umask(0o077)  # `cpod run` gives its command the user's own.
        harden()
        app(prog_name="cpod", obj=umask)
    except WaitingForOperators as waiting:
        print_text(str(waiting), err=True)
        sys.exit(1)
    except CpodError as error:
        message = str(error)
    except OSError as error:
        message = f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror or error}."
    except Exception as error:
        # An unforeseen exception's message may quote a value or a key, so only its type and place are shown.
        frames = "".join(traceback.format_tb(error.__traceback__))
        message = f"cpod has a bug. Please report this {type(error).__name__}:\n{frames}"
    else:
        return
    print_text(f"Error: {message}", err=True)
    sys.exit(1)
