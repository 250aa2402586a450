"""`cpod serve`."""

from typing import Annotated

import typer

from cpod.cli.common import HomeOption, open_home


def serve(
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free port.")] = 8443,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    new_ca: Annotated[
        bool,
        typer.Option("--new-ca", help="First replace the local CA with one for the hosts now configured."),
    ] = False,
    home: HomeOption = None,
) -> None:
    """Run the proxy."""
    import structlog

    from cpod import logs, tls
    from cpod.keys import scans
    from cpod.keys.catalog import Catalog
    from cpod.proxy import server

    opened = open_home(home)
    if new_ca:
        tls.create_local_ca(opened)
        typer.echo(f"Made a new local CA. Clients must now trust {opened.ca_file}.", err=True)
    logs.configure()
    with Catalog.open(opened.catalog_url) as catalog, catalog.read() as db:
        if fields := scans.unscanned(db):
            structlog.get_logger().warning("fields_not_scanned_clean", advice=scans.warning(fields))
    name = "localhost" if host == "127.0.0.1" else host

    def announce(bound_port: int) -> None:
        typer.echo(f"cpod is serving {opened.config.upstream} at https://{name}:{bound_port}")

    server.run(opened, host, port, announce)
