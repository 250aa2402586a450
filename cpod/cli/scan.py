"""`cpod scan`."""

import typer

app = typer.Typer()
