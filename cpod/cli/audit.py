"""`cpod audit`."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cpod.cli.common import HomeOption, open_context, print_text
from cpod.errors import CpodError

if TYPE_CHECKING:
    from cpod.audit.export import AuditCursor


def export(
    cursor: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Print only what is new since the last run with this file."),
    ] = None,
    home: HomeOption = None,
    _: Annotated[bool, typer.Option("--json", help="Changes nothing: the output is JSON Lines.")] = False,
) -> None:
    """Print the audit log and the access log as JSON Lines, for a SIEM."""
    from cpod.audit.export import AuditCursor, AuditExport
    from cpod_keystore.disk import write_atomically

    since = _read_cursor(cursor) if cursor else AuditCursor()
    with open_context(home) as context, context.catalog.read() as db:
        new = AuditExport(db, since)
        if new.starts_again:
            note = "The log is not the one that the cursor saw, as after a restore. Exporting all of it."
            print_text(note, err=True)
        for event in new.events():
            sys.stdout.write(json.dumps(event) + "\n")
    sys.stdout.flush()  # The cursor moves last, so a failure repeats events and never skips any.
    if cursor:
        write_atomically(cursor, new.cursor.model_dump_json() + "\n")


def _read_cursor(file: Path) -> "AuditCursor":
    from cpod.audit.export import AuditCursor
    from cpod.files.textfile import read_text

    if not file.parent.is_dir():
        raise CpodError(f"{file.parent} is not a folder. Create it, or put the cursor elsewhere.")
    if not file.exists():
        return AuditCursor()
    try:
        cursor = AuditCursor.model_validate_json(read_text(file))
    except ValueError:
        cursor = AuditCursor()
    if "type" not in cursor.model_fields_set:
        raise CpodError(f"{file} is not a cursor of `cpod audit export`, and was kept. Name another file.")
    return cursor
