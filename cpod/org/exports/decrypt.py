"""Decrypts the tokens in an export file, without contacting Salesforce.

The file is read twice. The first pass checks it and counts the values of each policy, so that approvals can
be asked for and the export logged before any plaintext exists. The second pass writes the values.
"""

import asyncio
import csv
import io
import os
import stat
import time
import zipfile
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO, Any, NamedTuple

from sqlalchemy import Connection

from cpod import logs
from cpod.admin.context import AdminContext
from cpod.catalog import copies, records
from cpod.catalog.policies import owners_of_pages
from cpod.catalog.refs import RecordRef
from cpod.crypto import tokens
from cpod.crypto.pages import page_of
from cpod.errors import CpodError
from cpod.files import spreadsheet, textfile
from cpod.files.csvfile import CsvRow
from cpod.home import Home
from cpod.org.exports.authorization import ExportAuthorizer, ExportCredential
from cpod.org.exports.files import ExportFile, ExportTable, open_export
from cpod.org.exports.row_filter import ExportScope, KnownToken, RowFilter, RowOwnership, choose_scope
from cpod.policy import Rule
from cpod.runtime.decrypt import DecryptCounts, Decryptor, Requester
from cpod.runtime.manager import KeyManager
from cpod.salesforce.reply_formats import TextFormat, without_deleted_words
from cpod.state.snapshot import PolicySnapshot

BATCH_ROWS = 1000
_BATCH_CHARACTERS = 1 << 20
_MAX_DOUBTFUL_LISTED = 100


@dataclass(frozen=True, slots=True)
class DecryptOptions:
    """The options of `cpod decrypt`. With neither policies nor a customer, every row is written."""

    policies: Sequence[str] = ()
    customer: str | None = None
    encoding: str | None = None
    exact: bool = False  # Put no ' before cells that a spreadsheet would run as formulas.
    id_column: str | None = None  # The heading of the records' ids, if cpod would not recognise it.


@dataclass(slots=True)
class DecryptReport:
    """What a run wrote and left out. Its fields are the keys of --json."""

    policies: list[str] = field(default_factory=list)
    files: int = 0
    files_left_out: int = 0
    rows: int = 0
    rows_left_out: int = 0  # The doubtful ones are among them.
    doubtful: int = 0  # Rows that may be the customer's, or may be someone else's.
    doubtful_at: list[str] = field(default_factory=list)  # The first of them, as file:line.
    values: DecryptCounts = field(default_factory=DecryptCounts)
    formulas: int = 0  # Cells that a spreadsheet would run.
    read_as_windows_1252: list[str] = field(default_factory=list)


def decrypt_export(
    home: Home, source: Path, out: Path, options: DecryptOptions, credential: ExportCredential = None
) -> DecryptReport:
    """Writes a copy of the export `source` to the new file `out`, with values in place of tokens.

    Only its owner can read the copy. If anything fails, no file is left.
    """
    logs.ensure_configured()
    if os.path.lexists(out):
        raise textfile.already_exists(out)

    async def run(export: ExportFile, file: IO[bytes]) -> DecryptReport:
        with AdminContext.open(home) as context:
            async with KeyManager(home) as keys:
                authorizer = ExportAuthorizer(context, keys, credential)
                scope = choose_scope(await keys.snapshot(), options.policies, options.customer)
                return await _DecryptJob(keys, authorizer, scope, options).run(export, file)

    with open_export(source, options.encoding) as export:
        is_named_as_workbook = out.suffix.lower() == source.suffix.lower() == ".xls"
        if export.is_zip != (out.suffix.lower() == ".zip") or is_named_as_workbook:
            raise CpodError(f"The result is a {'zip' if export.is_zip else 'CSV'}. Rename {out}.")
        with textfile.create_private(out) as file:
            return asyncio.run(run(export, file))


class _FilteredRow(NamedTuple):
    row: CsvRow
    ownership: RowOwnership
    rules: list[Rule]  # One for each token in the row that is to be decrypted.


class _DecryptJob:
    """One run of `cpod decrypt`, with the counts that its two passes share."""

    def __init__(
        self,
        keys: KeyManager,
        authorizer: ExportAuthorizer,
        scope: ExportScope | None,
        options: DecryptOptions,
    ) -> None:
        self._keys = keys
        self._authorizer = authorizer
        self._scope = scope
        self._options = options
        self._decryptor = Decryptor(keys)
        self._report = DecryptReport()
        # The first pass counts up, and the second counts down, so it decrypts no more than was logged.
        self._value_counts: dict[str, Counter[Rule]] = defaultdict(Counter)

    async def run(self, export: ExportFile, file: IO[bytes]) -> DecryptReport:
        report = self._report
        tables = [table for table in export.tables if await self._count_values(table)]
        if not tables:
            raise CpodError(self._why_nothing_to_write())
        report.policies = sorted(self._value_counts)
        report.files = len(tables)
        report.files_left_out = len(export.tables) - len(tables) + export.other_files
        if self._options.encoding is None:
            report.read_as_windows_1252 = [
                each.name for each in tables if each.encoding == textfile.CODE_PAGE
            ]
        await self._authorizer.authorize(self._value_counts)
        if not export.is_zip:
            await self._write(tables[0], file)
            return report
        with zipfile.ZipFile(file, "w") as archive:
            for table in tables:
                with archive.open(_private_member(table.name), "w", force_zip64=True) as member:
                    await self._write(table, member)
        return report

    def _why_nothing_to_write(self) -> str:
        if self._scope is None:
            return "The export is empty, so nothing was written."
        cause = "No row is known to be of that policy or customer, so nothing was written."
        if self._report.doubtful:
            cause += (
                f" {self._report.doubtful:,} may be: `cpod scan` binds keys to records, and finds copies."
            )
        return cause

    async def _count_values(self, table: ExportTable) -> bool:
        """The first pass: counts the values to decrypt. Returns whether the table is to be written."""
        report, rows = self._report, table.rows()
        if (header := next(rows, None)) is None:
            return False
        is_wanted = self._scope is None
        async for batch in self._filter_rows(table, header, rows):
            for row, ownership, rules in batch:
                is_wanted |= ownership is RowOwnership.OURS
                report.rows_left_out += ownership is not RowOwnership.OURS
                report.doubtful += ownership is RowOwnership.DOUBTFUL
                if ownership is RowOwnership.DOUBTFUL and len(report.doubtful_at) < _MAX_DOUBTFUL_LISTED:
                    report.doubtful_at.append(f"{table.name}:{row.line}")
                for rule in rules:
                    self._value_counts[rule.policy][rule] += 1
        return is_wanted

    async def _write(self, table: ExportTable, file: IO[bytes]) -> None:
        """The second pass: writes the table's chosen rows with their values."""
        rows = table.rows()
        if (header := next(rows, None)) is None:
            raise _changed_error(table)
        with _csv_writer(file, exact=self._options.exact) as writer:
            writer.writerow(self._escape_formulas(header.cells))
            async for batch in self._filter_rows(table, header, rows):
                self._deduct_from_counts(table, batch)
                kept = [row.cells for row, ownership, _ in batch if ownership is RowOwnership.OURS]
                await self._decrypt_in_place(kept)
                writer.writerows(map(self._escape_formulas, kept))
                self._report.rows += len(kept)

    def _deduct_from_counts(self, table: ExportTable, batch: list[_FilteredRow]) -> None:
        """Raises if the batch has more values of a field than the first pass had left to decrypt."""
        for rule, count in Counter(rule for each in batch for rule in each.rules).items():
            remaining = self._value_counts.get(rule.policy, Counter())
            if remaining[rule] < count:
                raise _changed_error(table)
            remaining[rule] -= count

    async def _decrypt_in_place(self, rows: list[list[str]]) -> None:
        # Splitting a cell at its tokens leaves them at the odd positions.
        split = [
            (cells, index, tokens.PATTERN.split(cell.encode()))
            for cells in rows
            for index, cell in enumerate(cells)
            if "cpod" in cell
        ]
        found = [token for _, _, pieces in split for token in pieces[1::2]]
        requester = Requester(
            partial(self._authorizer.permissions_for, self._value_counts.keys()), lambda _: None
        )
        values = iter(await self._decryptor.decrypt(found, self._report.values, requester))
        for cells, index, pieces in split:
            parts = without_deleted_words(pieces[::2], [next(values) for _ in pieces[1::2]])
            cells[index] = TextFormat().insert_values(*parts).decode()

    def _escape_formulas(self, cells: list[str]) -> list[str]:
        """Counts the cells that a spreadsheet would run, and marks them as text unless `exact` is set."""
        marked = list(map(spreadsheet.as_text, cells))
        self._report.formulas += sum(map(str.__ne__, cells, marked))
        return cells if self._options.exact else marked

    async def _filter_rows(
        self, table: ExportTable, header: CsvRow, rows: Iterator[CsvRow]
    ) -> AsyncIterator[list[_FilteredRow]]:
        """Yields the rows in batches, each row with its ownership and with what to decrypt in it."""
        if _tokens_in(header):
            raise CpodError(
                f"{table.source}:{header.line}: this is data. The first row must name the columns."
            )
        scope = self._scope
        for batch in _batches(rows):
            snapshot = await self._keys.snapshot()
            row_filter = scope and RowFilter(
                snapshot, scope, table.name, header.cells, table.source, self._options.id_column
            )
            tokens_by_row = list(map(_tokens_in, batch))
            known = await self._keys.catalog.read(_look_up_tokens, snapshot, set(chain(*tokens_by_row)))
            chosen = scope.policies if scope else snapshot.by_name
            live = {name for name in chosen if not snapshot.by_name[name].is_ended}
            yield [
                _filter_row(row, [known[token] for token in found if token in known], row_filter, live)
                for row, found in zip(batch, tokens_by_row, strict=True)
            ]


def _filter_row(
    row: CsvRow, known: list[KnownToken], row_filter: RowFilter | None, policies: set[str]
) -> _FilteredRow:
    ownership = row_filter.ownership_of(row.cells, known) if row_filter else RowOwnership.OURS
    if ownership is not RowOwnership.OURS:
        return _FilteredRow(row, ownership, [])
    return _FilteredRow(row, ownership, [each.rule for each in known if each.rule.policy in policies])


def _tokens_in(row: CsvRow) -> list[bytes]:
    return [token for cell in row.cells if "cpod" in cell for token in tokens.PATTERN.findall(cell.encode())]


def _batches(rows: Iterator[CsvRow]) -> Iterator[list[CsvRow]]:
    batch, size = [], 0
    for row in rows:
        batch.append(row)
        size += len(row.cells) + sum(map(len, row.cells))
        if len(batch) >= BATCH_ROWS or size >= _BATCH_CHARACTERS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _look_up_tokens(db: Connection, snapshot: PolicySnapshot, found: set[bytes]) -> dict[bytes, KnownToken]:
    """Returns the rule and the record of each token. Tokens that this home did not make are left out."""
    held = records.find_held_tokens(db, {token.decode() for token in found if tokens.is_reference(token)})
    full_tokens = {token: held.get(token.decode(), "").encode() or token for token in found}
    key_refs = {
        token: full[tokens.KEY_REF] for token, full in full_tokens.items() if not tokens.is_reference(full)
    }
    owners = owners_of_pages(db, list({page_of(key_ref).decode() for key_ref in key_refs.values()}))
    bound = records.records_of_keys(db, {key_ref.decode() for key_ref in key_refs.values()})
    known = {}
    for token, key_ref in key_refs.items():
        loaded = snapshot.by_id.get(owners.get(page_of(key_ref).decode(), ""))
        if loaded and (rule := loaded.rules_by_tag.get(full_tokens[token][tokens.ORIGIN_TAG])):
            known[token] = KnownToken(rule, bound.get(key_ref.decode()))
    holders = {
        token: RecordRef(each.rule.object.lower(), each.record_id or "") for token, each in known.items()
    }
    halves = copies.other_halves(db, set(holders.values()))
    return {token: each._replace(other_half=halves.get(holders[token])) for token, each in known.items()}


@contextmanager
def _csv_writer(file: IO[bytes], *, exact: bool) -> Iterator[Any]:
    # Without a byte-order mark, Excel would read the file in the machine's code page.
    text = io.TextIOWrapper(file, "utf-8" if exact else "utf-8-sig", newline="")
    try:
        yield csv.writer(text, quoting=csv.QUOTE_ALL)
    finally:
        text.detach()


def _private_member(name: str) -> zipfile.ZipInfo:
    """Returns the header of a zip member that only its owner can read once it is unpacked."""
    member = zipfile.ZipInfo(name, time.localtime()[:6])
    member.compress_type = zipfile.ZIP_DEFLATED
    member.external_attr = (stat.S_IFREG | 0o600) << 16
    return member


def _changed_error(table: ExportTable) -> CpodError:
    return CpodError(
        f"{table.source} or its policies changed meanwhile. Nothing was written; run this again."
    )
