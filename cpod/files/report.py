"""What is special about a report that Salesforce has exported: labels as headings, a footer, and HTML."""

import re
from collections.abc import Iterable, Iterator, Sequence
from html.parser import HTMLParser
from typing import TextIO

from cpod.errors import CpodError
from cpod.files import csvfile
from cpod.files.csvfile import ID_HEADINGS, CsvRow, column_name
from cpod.ids import short_id

HOW_TO_EXPORT = (
    "In Salesforce, export the report with Export View: Details Only, Format: Comma Delimited .csv and "
    "Encoding: Unicode (UTF-8)."
)
WORKBOOK = f"is a workbook. Save its table as CSV, or export it again. {HOW_TO_EXPORT}"
XLS_MAGIC = b"\xd0\xcf\x11\xe0"
ZIP_MAGIC = (b"PK\3\4", b"PK\5\6")

_MAX_FOOTER_ROWS = 10
_CHUNK_CHARACTERS = 1 << 20
_NOTICE = re.compile(
    r"(?:\(c\)|©).{0,40}salesforce|Confidential Information - Do Not Distribute", re.IGNORECASE
)
_HTML_START = re.compile(r"[\ufeff\s]*<(?:!doctype html|html|head|meta|table)\b", re.IGNORECASE)
_CHARSET = re.compile(rb"\s*<[^\0]{0,200}?\bcharset=[\"']?([\w-]{1,30})", re.IGNORECASE)
_ID_LABEL = re.compile(r"(.+?):? +id")


def read_table(file: TextIO, source: str, *, trim: bool = False) -> Iterator[CsvRow]:
    """Like `read_rows`, also for the HTML that Salesforce names `.xls`. A report's footer is dropped."""
    is_html = _HTML_START.match(file.read(1000))
    file.seek(0)
    return _without_footer(
        _read_html(file, source) if is_html else csvfile.read_rows(file, source, trim=trim)
    )


def declared_encoding(head: bytes) -> str | None:
    """The encoding that a file in HTML names at its start, unless that is one which can be detected."""
    if (
        not (found := _CHARSET.match(head))
        or found[1].lower().startswith(b"utf")
        or found[1].lower() == b"iso-8859-1"
    ):
        return None
    try:
        "".encode(name := found[1].decode())
    except LookupError:
        return None
    return name


def find_id_columns(header: Sequence[str], object_name: str | None, heading: str | None = None) -> list[int]:
    """The columns that have the object's own ids, going by their headings.

    `heading` is the user's choice. Otherwise `Id` goes before a report's `Contact ID` or `Billing: ID`. A
    label must be the object's whole name, so `Parent Account ID` is never taken for an account's own.
    """
    names = list(map(column_name, header))
    for wanted in ID_HEADINGS if heading is None else [column_name(heading)]:
        if wanted in names:
            return [index for index, name in enumerate(names) if name == wanted]
    if heading is not None or object_name is None:
        return []
    label = _letters(object_name.lower().removesuffix("__c").rpartition("__")[2])
    labels = (_ID_LABEL.fullmatch(name) for name in names)
    return [index for index, found in enumerate(labels) if found and _letters(found[1]) == label]


def _letters(name: str) -> str:
    return re.sub(r"[\s_]", "", name)


def _without_footer(rows: Iterable[CsvRow]) -> Iterator[CsvRow]:
    """Drops the lines below a report: its name, Salesforce's notices, who ran it and the company.

    Each has one cell, with no id or token, and the name is right above the first notice. Without a notice,
    rows that look so are kept.
    """
    held: list[CsvRow] = []
    for row in rows:
        held.append(row)
        text = row.cells[0].strip()
        may_be_footer = not (any(row.cells[1:]) or "cpod" in text or (short_id(text) and not text.isalpha()))
        while len(held) > (_MAX_FOOTER_ROWS if may_be_footer else 0):
            yield held.pop(0)
    notice = next((index for index, row in enumerate(held) if _NOTICE.search(row.cells[0])), None)
    if notice is None:
        yield from held
        return
    has_name = notice > 0 and held[notice - 1].line == held[notice].line - 1
    yield from held[: notice - has_name]


def _read_html(file: TextIO, source: str) -> Iterator[CsvRow]:
    parser = _TableParser(source)
    while chunk := file.read(_CHUNK_CHARACTERS):
        parser.characters += len(chunk)
        try:
            parser.feed(chunk)
        except AssertionError:  # The parser's way of rejecting a malformed declaration.
            raise CpodError(f"{source}: this is not a table in HTML. {HOW_TO_EXPORT}") from None
        if parser.characters > csvfile.MAX_ROW_CHARACTERS:
            raise CpodError(
                f"{source}: a row is longer than the limit of {csvfile.MAX_ROW_CHARACTERS:,} characters."
            )
        yield from parser.rows
        parser.rows.clear()
    if not parser.has_ended:
        raise CpodError(f"{source}: its table is missing or cut short. {HOW_TO_EXPORT}")


class _TableParser(HTMLParser):
    """Collects the rows of a document's one table. A row's number stands in for its line, as in Excel."""

    def __init__(self, source: str) -> None:
        super().__init__()
        self._source = source
        self._count = 0
        self._has_begun = False
        self._cells: list[list[str]] = []
        self._is_in_cell = False
        self.rows: list[CsvRow] = []
        self.characters = 0  # Read since the last row ended.
        self.has_ended = False

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "table":
            if self._has_begun:
                raise CpodError(
                    f"{self._source}: has several tables, as a printable view does. {HOW_TO_EXPORT}"
                )
            self._has_begun = True
        elif tag == "tr":
            self._end_row()
        elif tag in ("td", "th"):
            if len(self._cells) >= csvfile.MAX_COLUMNS:
                raise CpodError(
                    f"{self._source}:{self._count + 1}: has more than {csvfile.MAX_COLUMNS:,} columns."
                )
            self._cells.append([])
            self._is_in_cell = True
        elif tag == "br":
            self.handle_data("\n")

    def handle_endtag(self, tag: str) -> None:
        if tag in ("td", "th"):
            self._is_in_cell = False
        elif tag in ("tr", "table"):
            self._end_row()
            self.has_ended |= tag == "table"

    def handle_data(self, data: str) -> None:
        if self._is_in_cell:
            self._cells[-1].append(data)

    def _end_row(self) -> None:
        cells = ["".join(parts) for parts in self._cells]
        self._count += bool(cells)
        if any(map(str.strip, cells)):
            self.rows.append(CsvRow(self._count, cells))
        self._cells, self._is_in_cell, self.characters = [], False, 0
