"""CSV as people and their spreadsheets save it, read a row at a time. No error quotes the file."""

import csv
import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple, TextIO

from cpod.errors import CpodError
from cpod.ids import short_id

MAX_ROW_CHARACTERS = 16 * 1024 * 1024
MAX_COLUMNS = 5000
ID_HEADINGS = ("id", "sf__id")

_DELIMITERS = ",;\t|"
_MAX_HEAD_LINES = 20
_HINT = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')
_LONG_WORD = re.compile(r"[\w~-]{15,}", re.ASCII)


class CsvRow(NamedTuple):
    line: int
    cells: list[str]


def column_name(cell: str) -> str:
    """A column's name, whatever its case and padding."""
    return cell.strip().strip('"').lower()


def read_rows(file: TextIO, source: str, *, trim: bool = False) -> Iterator[CsvRow]:
    """The rows that are not blank, from the header on. Open the file with `newline=""`.

    Excel's `sep=` line is obeyed, and titles above a header with an Id column are passed over.
    """
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARACTERS))
    lines = _Lines(file, source)
    head = [line for _, line in zip(range(_MAX_HEAD_LINES), lines, strict=False)]
    skipped, delimiter = _layout(head)
    reader = csv.reader(chain(head[skipped:], lines), delimiter=delimiter, strict=True, skipinitialspace=trim)
    start = skipped + 1
    try:
        for cells in reader:
            lines.room = MAX_ROW_CHARACTERS
            if len(cells) > MAX_COLUMNS:
                raise CpodError(f"{source}:{start}: has more than {MAX_COLUMNS:,} columns.")
            if any(map(str.strip, cells)):
                yield CsvRow(start, cells)
            start = skipped + reader.line_num + 1
    except csv.Error as error:
        raise CpodError(f"{source}:{start}: this is not valid CSV: {error}. Check its quotes.") from None


class _Lines:
    """Stops a row that runs on, as one does after a stray quote, before it fills the memory."""

    def __init__(self, file: TextIO, source: str) -> None:
        self._file = file
        self._source = source
        self._count = 0
        self.room = MAX_ROW_CHARACTERS

    def __iter__(self) -> "_Lines":
        return self

    def __next__(self) -> str:
        line = self._file.readline(self.room + 1)
        if not line:
            raise StopIteration
        self._count += 1
        self.room -= len(line)
        if self.room < 0:
            limit = f"{MAX_ROW_CHARACTERS:,} characters"
            raise CpodError(f"{self._source}:{self._count}: a row is longer than the limit of {limit}.")
        if "\0" in line:
            raise CpodError(f"{self._source}:{self._count}: this is not text. Save the file as CSV.")
        return (line.lstrip("\ufeff") if self._count == 1 else line).removesuffix("\x1a")


def _layout(head: list[str]) -> tuple[int, str]:
    """How many lines come before the header, and the delimiter."""
    hint = _HINT.fullmatch(head[0]) if head else None
    first = 1 if hint else 0
    candidates = [
        (place, hint[1] if hint else max(_DELIMITERS, key=_QUOTED.sub("", line).count))
        for place, line in enumerate(head)
        if place >= first and line.strip()
    ]
    for place, delimiter in candidates:
        names = _filled(head[place], delimiter)
        # A title has fewer cells than a header. Otherwise this is data, such as the country code ID.
        if set(names) & set(ID_HEADINGS) and all(
            len(_filled(line, delimiter)) < len(names) for line in head[first:place]
        ):
            return place, delimiter
        if _holds_data(head[place]):
            break
    return candidates[0] if candidates else (first, ",")


def _filled(line: str, delimiter: str) -> list[str]:
    return list(filter(None, map(column_name, line.split(delimiter))))


def _holds_data(line: str) -> bool:
    """Whether a line has an id or a token, and so is no title."""
    words = _LONG_WORD.findall(line)
    return any(word.startswith("cpod") or (short_id(word) and not word.isalpha()) for word in words)
