"""`cpod access-log`."""

import typer

app = typer.Typer()
