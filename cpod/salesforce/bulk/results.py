"""Reads a job's result files, which tell the record that each row of an upload became."""

from collections.abc import Iterator

from cpod.ids import short_id
from cpod.salesforce import jsonbody, xmlbody
from cpod.salesforce.bulk.csvfile import CsvSplitter, is_blank, unquote
from cpod.salesforce.bulk.jobs import is_xml


class CsvResultReader:
    """Reads a result file in CSV a block at a time, into dicts keyed by lower-case heading."""

    def __init__(self, delimiter: str) -> None:
        self._rows = CsvSplitter(delimiter)
        self._header: list[str] = []

    def read(self, block: bytes, *, is_last: bool) -> Iterator[dict[str, str]]:
        for row in self._rows.split_rows(block, is_last=is_last):
            if is_blank(row):
                continue
            cells = map(unquote, self._rows.split_cells(row, "A result"))
            if self._header:
                yield dict(zip(self._header, cells, strict=False))
            else:
                self._header = [heading.lower() for heading in cells]


def outcomes_by_row(body: bytes) -> tuple[dict[int, str], set[int]]:
    """Reads the result of a batch in Bulk API 1.0, in any format.

    Returns the ids of the saved records by row number, and the numbers of the rows that Salesforce rejected
    without naming a record. Rows count from 1.
    """
    results: list[dict[str, object]]
    if is_xml(body):
        results = [{xmlbody.local_name(part): part.text for part in each} for each in xmlbody.parse(body)]
    elif body.lstrip().startswith(b"["):
        results = [jsonbody.require_object(each, "A result") for each in jsonbody.parse(body)]
    else:
        results = [dict(row) for row in CsvResultReader(",").read(body, is_last=True)]
    saved = {
        number: record_id
        for number, result in enumerate(results, 1)
        if result.get("success") in (True, "true") and (record_id := short_id(str(result.get("id"))))
    }
    rejected = {
        number
        for number, result in enumerate(results, 1)
        if result.get("success") in (False, "false") and not result.get("id")
    }
    return saved, rejected
