"""`cpod decrypt`."""

import typer

app = typer.Typer()
