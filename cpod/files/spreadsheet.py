"""Writing CSV in which a spreadsheet finds no formula to run."""

import csv
import re
from collections.abc import Iterable
from typing import TextIO

# Spreadsheets skip leading blanks, and East Asian editions take the full-width signs for the plain ones.
_FORMULA = re.compile(r"[\t\r\n]|[\s\x00-\x1f\ufeff]*[-=+@\uff0d\uff1d\uff0b\uff20]")
_NUMBER = re.compile(r"-\d+(?:\.\d+)?(?:[eE][-+]?\d+)?", re.ASCII)


def would_run(cell: str) -> bool:
    """Whether a spreadsheet may take the cell for a formula. A negative number is not one."""
    return bool(_FORMULA.match(cell)) and not _NUMBER.fullmatch(cell)


def as_text(cell: str) -> str:
    """The cell, with an apostrophe in front if it could be taken for a formula."""
    return f"'{cell}" if would_run(cell) else cell


def write_csv(file: TextIO, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Streams a report to a file opened with `newline=""`. None is an empty cell."""
    # Every cell is quoted, so that a semicolon or tab inside one starts no cell in any locale.
    writer = csv.writer(file, quoting=csv.QUOTE_ALL)
    writer.writerow(map(as_text, header))
    writer.writerows(["" if cell is None else as_text(str(cell)) for cell in row] for row in rows)
