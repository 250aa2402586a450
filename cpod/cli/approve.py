"""`cpod approve`."""

import typer

app = typer.Typer()
