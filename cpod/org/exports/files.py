"""Reads a Data Loader CSV, a report or a weekly export's zip, as tables that can be read more than once."""

import io
import re
import stat
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO

from cpod.errors import CpodError
from cpod.files.csvfile import CsvRow
from cpod.files.report import WORKBOOK, XLS_MAGIC, ZIP_MAGIC, declared_encoding, read_table
from cpod.files.textfile import CODE_PAGE, OTHER_CODE_PAGE, encoding_of

# Limits against zip bombs.
MAX_MEMBERS = 100_000
MAX_UNPACKED_BYTES = 64 << 30
MAX_RATIO = 200  # Of the unpacked size to the archive's.
RATIO_FROM_BYTES = 64 << 20  # Smaller archives may be packed as tightly as they like.
MAX_DIRECTORY_BYTES = 16 << 20
MAX_NAME = 255

_CHUNK_BYTES = 1 << 20
# A path that is absolute or on a drive, has a `..` or an empty segment, or has a control character.
_UNSAFE_NAME = re.compile(r"^/|//|:|(^|/)[. ]+(/|$)|[\x00-\x1f\x7f-\x9f]")
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError)


@dataclass(slots=True)
class ExportTable:
    """One table of an export. `open` gives its bytes from the start each time that it is called."""

    name: str
    source: str  # For messages.
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    encoding: str | None  # Detected at the first reading, unless given.

    def rows(self) -> Iterator[CsvRow]:
        """Yields the header, and then the rows. Raises for a row with another number of columns."""
        try:
            self.encoding = self.encoding or self._detect_encoding()
            with self.open() as file:
                text = io.TextIOWrapper(file, self.encoding, newline="")
                try:
                    yield from self._require_equal_width(read_table(text, self.source))
                finally:
                    if not text.closed:
                        text.detach()
        except UnicodeError:
            cause = f"this is not {self.encoding} text. Name its encoding with --encoding."
            raise CpodError(f"{self.source}: {cause}") from None
        except _ZIP_ERRORS:
            raise _damaged_zip_error(self.source) from None

    def _detect_encoding(self) -> str:
        with self.open() as file:
            if declared := declared_encoding(file.read(1000)):
                return declared
        with self.open() as file:
            encoding = encoding_of(_chunks(file))
        with self.open() as file:
            if encoding == CODE_PAGE and any(map(OTHER_CODE_PAGE.search, _chunks(file))):
                raise CpodError(f"{self.source}: this is in an unknown code page. Name it with --encoding.")
        return encoding

    def _require_equal_width(self, rows: Iterator[CsvRow]) -> Iterator[CsvRow]:
        width = 0
        for row in rows:
            width = width or len(row.cells)
            # A shifted row would put one column's value under another, and hide whose row it is.
            if len(row.cells) < width or any(row.cells[width:]):
                cause = f"expected {width} columns, as in the header, and found {len(row.cells)}."
                raise CpodError(f"{self.source}:{row.line}: {cause}")
            yield CsvRow(row.line, row.cells[:width])


@dataclass(frozen=True, slots=True)
class ExportFile:
    """An export: one CSV, or the CSV files of a zip."""

    tables: list[ExportTable]
    is_zip: bool = False
    other_files: int = 0  # Attachments and the like.


class _BoundedReader(io.BufferedReader):
    """A file that refuses very large reads.

    zipfile reads an archive's directory in one piece, however large the archive claims it to be.
    """

    def read(self, size: int | None = -1, /) -> bytes:
        if size and size > MAX_DIRECTORY_BYTES:
            raise CpodError(f"{self.name}: its list of files is over {MAX_DIRECTORY_BYTES >> 20} MiB.")
        return super().read(size)


@contextmanager
def open_export(path: Path, encoding: str | None = None) -> Iterator[ExportFile]:
    """Opens a CSV or a zip, telling which by its first bytes. Nothing is unpacked to disk."""
    if not path.is_file():
        raise CpodError(f"{path}: there is no such file. Give a CSV or a zip, not a folder or a pipe.")
    with _BoundedReader(io.FileIO(path)) as file:

        def from_start() -> AbstractContextManager[IO[bytes]]:
            file.seek(0)
            return nullcontext(file)

        magic = file.read(4)
        if magic == XLS_MAGIC:
            raise CpodError(f"{path}: {WORKBOOK}")
        if magic not in ZIP_MAGIC:
            yield ExportFile([ExportTable(path.name, str(path), from_start, encoding)])
            return
        try:
            archive = zipfile.ZipFile(file)
        except (*_ZIP_ERRORS, ValueError):
            raise _damaged_zip_error(str(path)) from None
        with archive:
            yield _list_tables(archive, path, encoding)


def _list_tables(archive: zipfile.ZipFile, path: Path, encoding: str | None) -> ExportFile:
    """Lists an archive's CSV files. Raises if one is unsafe to read, or all together are too large."""
    if len(archive.infolist()) > MAX_MEMBERS:
        raise CpodError(f"{path}: holds more than the limit of {MAX_MEMBERS:,} files.")
    tables: dict[str, ExportTable] = {}
    others = unpacked = 0
    size = path.stat().st_size
    for number, member in enumerate(archive.infolist(), 1):
        name = member.orig_filename.replace("\\", "/").removeprefix("./")
        if name == "[Content_Types].xml":
            raise CpodError(f"{path}: {WORKBOOK}")
        if not name or name.endswith("/") or name.startswith("__MACOSX/"):
            continue
        if PurePosixPath(name).suffix.lower() != ".csv":
            others += 1
            continue
        if len(name) > MAX_NAME or _UNSAFE_NAME.search(name):
            cause = f"must have a plain relative name of at most {MAX_NAME} characters"
            raise CpodError(f"{path}: its file number {number} {cause}.")
        source = f"{path}/{name}"
        if not 0 <= member.header_offset < size:
            raise _damaged_zip_error(source)
        problem = "is there twice" if name.lower() in tables else _why_unreadable(member)
        if problem:
            raise CpodError(f"{source}: {problem}. Unpack the archive, and give the CSV itself.")
        tables[name.lower()] = ExportTable(name, source, partial(archive.open, member), encoding)
        unpacked += member.file_size  # zipfile gives no more than a member declares.
    _check_unpacked_size(path, size, unpacked)
    if not tables:
        raise CpodError(f"{path}: holds no .csv file.")
    return ExportFile(list(tables.values()), is_zip=True, other_files=others)


def _check_unpacked_size(path: Path, size: int, unpacked: int) -> None:
    limit = min(MAX_UNPACKED_BYTES, max(RATIO_FROM_BYTES, MAX_RATIO * size))
    if unpacked > limit:
        raise CpodError(
            f"{path}: would unpack to {unpacked:,} bytes, and the limit for it is {limit:,}. "
            "If you trust it, unpack it and give each CSV."
        )


def _why_unreadable(member: zipfile.ZipInfo) -> str | None:
    if member.flag_bits & 1:
        return "has a password"
    if stat.S_ISLNK(member.external_attr >> 16):
        return "is a link"
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        return "is not packed with deflate"  # The others inflate without a bound.
    return None


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    return iter(partial(file.read, _CHUNK_BYTES), b"")


def _damaged_zip_error(source: str) -> CpodError:
    return CpodError(f"{source}: the zip is damaged or cut short. Download it again.")
