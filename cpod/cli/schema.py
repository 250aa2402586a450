"""`cpod schema`."""

import typer

app = typer.Typer()
