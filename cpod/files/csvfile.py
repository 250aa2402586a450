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
_SEP_LINE = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')
_LONG_WORD = re.compile(r"[\w~-]{15,}", re.ASCII)


class CsvRow(NamedTuple):
    """A row's cells, and the number of the line on which it starts."""

    line: int
    cells: list[str]


def column_name(cell: str) -> str:
    """A header cell in the form for comparing: lower case, without padding or quotes."""
    return cell.strip().strip('"').lower()


def read_rows(file: TextIO, source: str, *, trim: bool = False) -> Iterator[CsvRow]:
    """The rows that are not blank, from the header on. Open the file with `newline=""`.

    The delimiter is guessed, unless Excel's `sep=` line gives it. Titles above a header with an Id column are
    skipped. `source` names the file in errors, and `trim` drops spaces after a delimiter.
    """
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARACTERS))
    lines = _BoundedLines(file, source)
    head = [line for _, line in zip(range(_MAX_HEAD_LINES), lines, strict=False)]
    skipped, delimiter = _find_header(head)
    reader = csv.reader(chain(head[skipped:], lines), delimiter=delimiter, strict=True, skipinitialspace=trim)
    start = skipped + 1
    try:
        for cells in reader:
            lines.characters_left = MAX_ROW_CHARACTERS
            if len(cells) > MAX_COLUMNS:
                raise CpodError(f"{source}:{start}: has more than {MAX_COLUMNS:,} columns.")
            if any(map(str.strip, cells)):
                yield CsvRow(start, cells)
            start = skipped + reader.line_num + 1
    except csv.Error as error:
        raise CpodError(f"{source}:{start}: this is not valid CSV: {error}. Check its quotes.") from None


class _BoundedLines:
    """A file's lines, with a limit on the length of a row.

    After a stray quote a row runs on to the end of the file, and would fill the memory. The reader resets
    `characters_left` after each row.
    """

    def __init__(self, file: TextIO, source: str) -> None:
        self._file = file
        self._source = source
        self._count = 0
        self.characters_left = MAX_ROW_CHARACTERS

    def __iter__(self) -> "_BoundedLines":
        return self

    def __next__(self) -> str:
        line = self._file.readline(self.characters_left + 1)
        if not line:
            raise StopIteration
        self._count += 1
        self.characters_left -= len(line)
        if self.characters_left < 0:
            limit = f"{MAX_ROW_CHARACTERS:,} characters"
            raise CpodError(f"{self._source}:{self._count}: a row is longer than the limit of {limit}.")
        if "\0" in line:
            raise CpodError(f"{self._source}:{self._count}: this is not text. Save the file as CSV.")
        return (line.lstrip("\ufeff") if self._count == 1 else line).removesuffix("\x1a")


def _find_header(head: list[str]) -> tuple[int, str]:
    """How many lines come before the header, and the delimiter."""
    sep_line = _SEP_LINE.fullmatch(head[0]) if head else None
    first = 1 if sep_line else 0
    candidates = [
        (index, sep_line[1] if sep_line else max(_DELIMITERS, key=_QUOTED.sub("", line).count))
        for index, line in enumerate(head)
        if index >= first and line.strip()
    ]
    for index, delimiter in candidates:
        names = _column_names(head[index], delimiter)
        # The lines above a header are titles, which have fewer cells. If one has as many, this line is
        # data that happens to contain "ID", such as Indonesia's country code.
        if any(name in ID_HEADINGS or name.endswith(" id") for name in names) and all(
            len(_column_names(line, delimiter)) < len(names) for line in head[first:index]
        ):
            return index, delimiter
        if _has_data(head[index]):
            break
    return candidates[0] if candidates else (first, ",")


def _column_names(line: str, delimiter: str) -> list[str]:
    """The names that a line would give as a header, without the empty ones."""
    return list(filter(None, map(column_name, line.split(delimiter))))


def _has_data(line: str) -> bool:
    """Whether a line has an id or a token, and so is no title."""
    words = _LONG_WORD.findall(line)
    return any(word.startswith("cpod") or (short_id(word) and not word.isalpha()) for word in words)
