"""`cpod migrate` and `cpod release`."""

import typer

app = typer.Typer()
