"""Files of record ids: one id a line, a table with an Id column, or a report that Salesforce has exported."""

import io
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from cpod.errors import CpodError
from cpod.files import report
from cpod.files.csvfile import ID_HEADINGS, column_name
from cpod.files.textfile import encoding_of, read_bytes
from cpod.ids import short_id

_ROUNDED = re.compile(r"\d(?:[.,]\d+)?E\+\d+|\d{8,14}", re.IGNORECASE)
# How a report such as "Accounts with or without Contacts" shows that a row has no such record.
_NO_RECORD = re.compile(r"-?|0{15}(?:AAA)?")


def read_ids(
    path: Path,
    object_name: str | None = None,
    heading: str | None = None,
    on_rows_without_id: Callable[[int], None] | None = None,
) -> list[str]:
    """The ids in a file, as written. An error names the line but never quotes it: it may be personal data.

    They are in the column with this `heading`, or else in the one that `find_id_columns` picks.
    """
    data = read_bytes(path)
    if data.startswith(report.XLS_MAGIC) or (
        data.startswith(report.ZIP_MAGIC) and b"[Content_Types]" in data
    ):
        raise CpodError(f"{path}: {report.WORKBOOK}")
    if data.startswith(report.ZIP_MAGIC):
        raise CpodError(f"{path}: is a zip. Unpack it, and give a CSV with only the records to erase.")
    # Ids are ASCII, so it does not matter if the other columns are garbled.
    text = io.TextIOWrapper(
        io.BytesIO(data), report.declared_encoding(data) or encoding_of([data]), "replace"
    )
    rows = list(report.read_table(text, str(path), trim=True))
    header = rows[0].cells if rows else [""]
    columns = report.find_id_columns(header, object_name, heading)
    is_label = bool(columns) and column_name(header[columns[0]]) not in ID_HEADINGS
    if columns:
        rows = rows[1:]
    elif rows and (len(header) > 1 or heading is not None or column_name(header[0]).endswith(" id")):
        raise CpodError(f"{path}:{rows[0].line}: {_why_no_column(object_name, heading)}")

    ids = []
    for line, cells in rows:
        if len(cells) != len(header):
            hint = f" {report.HOW_TO_EXPORT}" if is_label else ""
            raise CpodError(f"{path}:{line}: expected {len(header)} columns, and found {len(cells)}.{hint}")
        texts = [cells[column].strip() for column in columns or [0]]
        if not (is_label and all(map(_NO_RECORD.fullmatch, texts))):
            ids.append(_checked_id(texts, f"{path}:{line}", is_report=is_label))
    if not ids:
        raise CpodError(f"{path}: holds no ids. Give one id a line, or a CSV with an Id column.")
    if on_rows_without_id and len(rows) > len(ids):
        on_rows_without_id(len(rows) - len(ids))
    return ids


def _why_no_column(object_name: str | None, heading: str | None) -> str:
    if heading is not None:
        return "has no column with the heading that --id-column gives."
    label = f", or {object_name.removesuffix('__c')} ID as in a report" if object_name else ""
    return f"one of its columns must be headed Id{label}. Or name the column of ids with --id-column."


def _checked_id(texts: Sequence[str], place: str, *, is_report: bool) -> str:
    """The id of a row, on which all of its id columns must agree."""
    if len(set(map(short_id, texts))) > 1:
        raise CpodError(f"{place}: its columns of ids differ. Remove all but the records' own.")
    if short_id(texts[0]):
        return texts[0]
    hint = f" {report.HOW_TO_EXPORT}" if is_report else ""
    if _ROUNDED.fullmatch(texts[0]):
        hint = " A spreadsheet may have made a number of it. Export the ids again."
    raise CpodError(f"{place}: this is not an id of 15 or 18 letters and digits.{hint}")
