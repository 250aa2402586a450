"""Files of record ids: one id a line, or a table with an Id column."""

import csv
import io
from pathlib import Path

from cpod.errors import CpodError
from cpod.ids import short_id
from cpod.textfile import read_text

_DELIMITERS = ",;\t|"
_HEADINGS = ("id", "sf__id")


def read_ids(path: Path) -> list[str]:
    """The ids as written. An error names the line but does not quote it, since it may be personal data."""
    text = read_text(path)
    first = next((line for line in text.split("\n") if line.strip()), "")
    delimiter = max(_DELIMITERS, key=first.count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, strict=True, skipinitialspace=True)
    ids: list[str] = []
    column = width = None
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if not any(cells):
                continue
            if column is None:
                column, width = _id_column(cells, path), len(cells)
                if cells[column].lower() in _HEADINGS:
                    continue
            if len(cells) != width:
                raise CpodError(
                    f"{path}:{reader.line_num}: expected {width} columns, and found {len(cells)}."
                )
            if not short_id(cells[column]):
                raise CpodError(
                    f"{path}:{reader.line_num}: this is not an id of 15 or 18 letters and digits."
                )
            ids.append(cells[column])
    except csv.Error as error:
        raise CpodError(f"{path}:{reader.line_num}: this is not valid CSV: {error}.") from None
    if not ids:
        raise CpodError(f"{path}: holds no ids. Give one id a line, or a CSV with an Id column.")
    return ids


def _id_column(cells: list[str], path: Path) -> int:
    names = [cell.lower() for cell in cells]
    for heading in _HEADINGS:
        if names.count(heading) == 1:
            return names.index(heading)
    if len(cells) > 1:
        raise CpodError(f"{path}: has several columns, so exactly one of them must be headed Id.")
    return 0
