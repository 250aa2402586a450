"""`cpod operator`."""

import typer

app = typer.Typer()
