"""`cpod catalog`."""

import typer

app = typer.Typer()
