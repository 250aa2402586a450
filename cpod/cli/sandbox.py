"""`cpod sandbox`."""

import os
import signal
import threading
from contextlib import suppress
from typing import Annotated

import typer


def sandbox(
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="Port on 127.0.0.1; 0 picks a free one.")
    ] = 8080,
) -> None:
    """Run a local imitation of Salesforce. Its data lives in memory until it is interrupted."""
    # Imported here so that other commands start without loading aiohttp.
    from cpod.sandbox import Sandbox

    # A shell starts background jobs with SIGINT ignored.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    org = Sandbox()
    try:
        with suppress(KeyboardInterrupt), org.running(port) as url:
            typer.echo(f"URL:    {url}\nToken:  {org.token}\nOrg id: {org.org_id}")
            threading.Event().wait()
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        typer.echo(f"Cannot listen on port {port}: {reason}. Choose another with --port.", err=True)
        raise typer.Exit(1) from None
