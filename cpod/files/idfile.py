"""Files of record ids: one id a line, or a table with an Id column."""

import io
import re
from pathlib import Path

from cpod.errors import CpodError
from cpod.files.csvfile import ID_HEADINGS, CsvRow, column_name, read_rows
from cpod.files.textfile import encoding_of, read_bytes
from cpod.ids import short_id

_ROUNDED = re.compile(r"\d(?:[.,]\d+)?E\+\d+|\d{8,14}", re.IGNORECASE)


def read_ids(path: Path) -> list[str]:
    """The ids in a file, as written. An error names the line but never quotes it: it may be personal data."""
    data = read_bytes(path)
    # Ids are ASCII, so it does not matter if the other columns are garbled.
    text = io.TextIOWrapper(io.BytesIO(data), encoding_of([data]), "replace")
    rows = list(read_rows(text, str(path), trim=True))
    ids = []
    if rows:
        column, width = _id_column(rows[0], path), len(rows[0].cells)
        for line, cells in rows[1:] if column_name(rows[0].cells[column]) in ID_HEADINGS else rows:
            if len(cells) != width:
                raise CpodError(f"{path}:{line}: expected {width} columns, and found {len(cells)}.")
            ids.append(_checked_id(cells[column].strip(), f"{path}:{line}"))
    if not ids:
        raise CpodError(f"{path}: holds no ids. Give one id a line, or a CSV with an Id column.")
    return ids


def _checked_id(text: str, place: str) -> str:
    if short_id(text):
        return text
    hint = ""
    if _ROUNDED.fullmatch(text):
        hint = " A spreadsheet may have made a number of it. Export the ids again."
    raise CpodError(f"{place}: this is not an id of 15 or 18 letters and digits.{hint}")


def _id_column(first: CsvRow, path: Path) -> int:
    """The index of the column that has the ids. A file with one column needs no header."""
    names = list(map(column_name, first.cells))
    for name in ID_HEADINGS:
        if names.count(name) == 1:
            return names.index(name)
    if len(names) > 1:
        raise CpodError(
            f"{path}:{first.line}: has several columns, so exactly one of them must be headed Id."
        )
    return 0
