"""`cpod catalog`."""

from typing import Annotated

import typer

from cpod.cli.common import (
    HomeOption,
    JsonOption,
    open_home,
    print_json,
    print_text,
)


def move(
    url: Annotated[
        str,
        typer.Argument(
            metavar="URL",
            help="An empty database, as postgresql://USER@HOST/NAME. "
            "The password comes from PGPASSWORD or a passfile.",
        ),
    ],
    home: HomeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Copy the SQLite catalog to PostgreSQL, verify it and switch the home over. Stop the proxies first."""
    from cpod.admin.backup.move_to_postgres import move_catalog
    from cpod.config import check_postgres_url

    try:
        check_postgres_url(url)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="URL") from None
    done = move_catalog(open_home(home), url)
    if as_json:
        print_json({"catalog": url, "retired": str(done.old_file), "rows": done.rows})
        return
    copied = f"Copied and verified {sum(done.rows.values()):,} rows. " if done.rows else ""
    print_text(
        f"{copied}The catalog is now {url}, and cpod.yaml says so.\n"
        f"cpod refuses {done.old_file} from now on. Delete it once you have run `cpod backup`.\n"
        "Start the proxies again, with the database's password in PGPASSWORD or a passfile."
    )
