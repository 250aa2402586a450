"""`cpod rotate` and `cpod erase`."""

import typer

app = typer.Typer()
