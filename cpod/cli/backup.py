"""`cpod backup` and `cpod restore`."""

import typer

app = typer.Typer()
