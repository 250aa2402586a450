"""Opening the tokens in an export, without Salesforce.

The file is read twice: to check it and learn what needs leave, and then to write the values.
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
from pathlib import Path
from typing import IO, Any

from sqlalchemy import Connection

from cpod import logs
from cpod.admin.context import AdminContext
from cpod.catalog import records
from cpod.catalog.policies import owners_of_pages
from cpod.crypto import tokens
from cpod.crypto.pages import page_of
from cpod.errors import CpodError
from cpod.files import spreadsheet, textfile
from cpod.files.csvfile import CsvRow
from cpod.home import Home
from cpod.org.exports import row_filter as export_scope
from cpod.org.exports.authorization import ExportAuthorizer, ExportCredential
from cpod.org.exports.files import ExportFile, ExportTable, open_export
from cpod.org.exports.row_filter import ExportScope, KnownToken, RowFilter, RowOwnership
from cpod.policy import Rule
from cpod.runtime.decrypt import DecryptCounts, Decryptor, Requester
from cpod.runtime.manager import KeyManager
from cpod.state.snapshot import PolicySnapshot

BATCH_ROWS = 1000
_BATCH_CHARACTERS = 1 << 20
_MAX_PLACES = 100


@dataclass(frozen=True, slots=True)
class DecryptOptions:
    policies: Sequence[str] = ()
    customer: str | None = None
    encoding: str | None = None
    exact: bool = False  # No mark before cells that a spreadsheet would run.


@dataclass(slots=True)
class DecryptReport:
    policies: list[str] = field(default_factory=list)
    files: int = 0
    files_left_out: int = 0
    rows: int = 0
    rows_left_out: int = 0  # The doubtful ones are among them.
    doubtful: int = 0
    doubtful_at: list[str] = field(default_factory=list)
    values: DecryptCounts = field(default_factory=DecryptCounts)
    formulas: int = 0
    read_as_windows_1252: list[str] = field(default_factory=list)


def decrypt_export(
    home: Home, source: Path, out: Path, options: DecryptOptions, credential: ExportCredential = None
) -> DecryptReport:
    logs.ensure_configured()
    if os.path.lexists(out):
        raise textfile.already_exists(out)

    async def run(export: ExportFile, file: IO[bytes]) -> DecryptReport:
        with AdminContext.open(home) as context:
            async with KeyManager(home) as keys:
                leave = ExportAuthorizer(context, keys, credential)
                scope = export_scope.choose_scope(await keys.snapshot(), options.policies, options.customer)
                return await _Job(keys, leave, scope, options).run(export, file)

    with open_export(source, options.encoding) as export:
        if export.is_zip != (out.suffix.lower() == ".zip"):
            raise CpodError(
                f"The result is a {'zip' if export.is_zip else 'CSV'}, as the input is. Rename {out}."
            )
        with textfile.create_private(out) as file:
            return asyncio.run(run(export, file))


class _Job:
    def __init__(
        self, keys: KeyManager, leave: ExportAuthorizer, scope: ExportScope | None, options: DecryptOptions
    ) -> None:
        self._keys = keys
        self._leave = leave
        self._scope = scope
        self._options = options
        self._opener = Decryptor(keys)
        self._report = DecryptReport()
        self._allowed: dict[str, Counter[Rule]] = defaultdict(Counter)

    async def run(self, export: ExportFile, file: IO[bytes]) -> DecryptReport:
        report = self._report
        tables = [table for table in export.tables if await self._survey(table)]
        if not tables:
            raise CpodError(self._why_nothing())
        report.policies = sorted(self._allowed)
        report.files, report.files_left_out = (
            len(tables),
            len(export.tables) - len(tables) + export.other_files,
        )
        if self._options.encoding is None:
            report.read_as_windows_1252 = [
                each.name for each in tables if each.encoding == textfile.CODE_PAGE
            ]
        await self._leave.obtain(self._allowed)
        if not export.is_zip:
            await self._write(tables[0], file)
            return report
        with zipfile.ZipFile(file, "w") as archive:
            for table in tables:
                with archive.open(_private_member(table.name), "w", force_zip64=True) as member:
                    await self._write(table, member)
        return report

    def _why_nothing(self) -> str:
        if self._scope is None:
            return "The export is empty, so nothing was written."
        cause = "No row is known to be of that policy or customer, so nothing was written."
        if self._report.doubtful:
            cause += (
                f" {self._report.doubtful:,} may be: `cpod scan` binds keys to records, and finds copies."
            )
        return cause

    async def _survey(self, table: ExportTable) -> bool:
        """Counts what would be opened. False if nothing of the table is to be written."""
        report, rows = self._report, table.rows()
        if (header := next(rows, None)) is None:
            return False
        is_wanted = self._scope is None
        async for batch in self._judged(table, header, rows):
            for row, verdict, rules in batch:
                is_wanted |= verdict is RowOwnership.OURS
                report.rows_left_out += verdict is not RowOwnership.OURS
                report.doubtful += verdict is RowOwnership.DOUBTFUL
                if verdict is RowOwnership.DOUBTFUL and len(report.doubtful_at) < _MAX_PLACES:
                    report.doubtful_at.append(f"{table.name}:{row.line}")
                for rule in rules:
                    self._allowed[rule.policy][rule] += 1
        return is_wanted

    async def _write(self, table: ExportTable, file: IO[bytes]) -> None:
        rows = table.rows()
        if (header := next(rows, None)) is None:
            raise _changed(table)
        with _csv_writer(file, exact=self._options.exact) as writer:
            writer.writerow(self._finished(header.cells))
            async for batch in self._judged(table, header, rows):
                for rule, count in Counter(rule for _, _, rules in batch for rule in rules).items():
                    if (left := self._allowed.get(rule.policy, Counter()))[rule] < count:
                        raise _changed(table)
                    left[rule] -= count
                kept = [row.cells for row, verdict, _ in batch if verdict is RowOwnership.OURS]
                await self._open(kept)
                writer.writerows(map(self._finished, kept))
                self._report.rows += len(kept)

    async def _open(self, rows: list[list[str]]) -> None:
        split = [
            (cells, place, tokens.PATTERN.split(cell.encode()))
            for cells in rows
            for place, cell in enumerate(cells)
            if "cpod" in cell
        ]
        found = [token for _, _, pieces in split for token in pieces[1::2]]
        reader = Requester(partial(self._leave.permit, self._allowed.keys()), lambda _: None)
        values = iter(await self._opener.decrypt(found, self._report.values, reader))
        for cells, place, pieces in split:
            pieces[1::2] = [next(values) or b"" for _ in pieces[1::2]]
            cells[place] = b"".join(pieces).decode()

    def _finished(self, cells: list[str]) -> list[str]:
        marked = list(map(spreadsheet.as_text, cells))
        self._report.formulas += sum(map(str.__ne__, cells, marked))
        return cells if self._options.exact else marked

    async def _judged(
        self, table: ExportTable, header: CsvRow, rows: Iterator[CsvRow]
    ) -> AsyncIterator[list[tuple[CsvRow, RowOwnership, list[Rule]]]]:
        """Batches of rows, each with its verdict and the rule of every token in it that is to be opened."""
        if _tokens_in(header):
            raise CpodError(
                f"{table.source}:{header.line}: this is data. The first row must name the columns."
            )
        scope = self._scope
        for batch in _batches(rows):
            view = await self._keys.snapshot()
            judge = scope and RowFilter(view, scope, table.name, header.cells, table.source)
            found = list(map(_tokens_in, batch))
            known = await self._keys.catalog.read(
                _identify, view, {token for each in found for token in each}
            )
            wanted = {
                name
                for name in (scope.policies if scope else view.by_name)
                if not view.by_name[name].is_ended
            }
            judged = []
            for row, in_row in zip(batch, found, strict=True):
                sealed = [known[token] for token in in_row if token in known]
                verdict = judge.ownership_of(row.cells, sealed) if judge else RowOwnership.OURS
                rules = [each.rule for each in sealed if each.rule.policy in wanted]
                judged.append((row, verdict, rules if verdict is RowOwnership.OURS else []))
            yield judged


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


def _identify(db: Connection, view: PolicySnapshot, found: set[bytes]) -> dict[bytes, KnownToken]:
    """Leaves out the tokens that this home did not make."""
    held = records.find_held_tokens(db, {token.decode() for token in found if tokens.is_reference(token)})
    whole = {token: held.get(token.decode(), "").encode() or token for token in found}
    key_refs = {token: full[tokens.KEY_REF] for token, full in whole.items() if not tokens.is_reference(full)}
    owners = owners_of_pages(db, list({page_of(key_ref).decode() for key_ref in key_refs.values()}))
    bound = records.records_of_keys(db, {key_ref.decode() for key_ref in key_refs.values()})
    known = {}
    for token, key_ref in key_refs.items():
        entry = view.by_id.get(owners.get(page_of(key_ref).decode(), ""))
        if entry and (rule := entry.rules_by_tag.get(whole[token][tokens.ORIGIN_TAG])):
            known[token] = KnownToken(rule, bound.get(key_ref.decode()))
    return known


@contextmanager
def _csv_writer(file: IO[bytes], *, exact: bool) -> Iterator[Any]:
    # Excel takes a file without a byte-order mark for a code page.
    text = io.TextIOWrapper(file, "utf-8" if exact else "utf-8-sig", newline="")
    try:
        yield csv.writer(text, quoting=csv.QUOTE_ALL)
    finally:
        text.detach()


def _private_member(name: str) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(name, time.localtime()[:6])
    member.compress_type = zipfile.ZIP_DEFLATED
    member.external_attr = (stat.S_IFREG | 0o600) << 16
    return member


def _changed(table: ExportTable) -> CpodError:
    return CpodError(
        f"{table.source} or its policies changed meanwhile. Nothing was written; run this again."
    )
