"""Text files: reading them in the encodings that people save, and creating private ones."""

import codecs
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import BinaryIO

from cpod.errors import CpodError

MAX_BYTES = 4 * 1024 * 1024
CODE_PAGE = "windows-1252"

# Western text has no such runs. Cyrillic, Greek and East Asian code pages, misread, are full of them.
OTHER_CODE_PAGE = re.compile(rb"[\xa1-\xff]{5}|[\xa8\xb8][\xa1-\xff]")

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_text(path: Path) -> str:
    """A file's text, in whatever encoding it was saved. Raises CpodError if it cannot be read."""
    return decode(read_bytes(path), str(path))


def read_bytes(path: Path) -> bytes:
    """A file's content. Raises CpodError if it cannot be read, or is larger than MAX_BYTES."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise CpodError(f"{path}: cannot be read: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise CpodError(f"{path}: is larger than the limit of {MAX_BYTES >> 20} MiB. Split it.")
    return data


def read_texts(paths: Iterable[Path | str]) -> dict[str, str]:
    """The text of each file, by its path."""
    return {str(path): read_text(Path(path)) for path in paths}


def decode(data: bytes, source: str) -> str:
    """The text without a byte-order mark, its lines ending in a line feed. `source` names it in errors."""
    encoding = encoding_of([data])
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise CpodError(f"{source}:{line}: this is not {encoding} text. Save the file as UTF-8.") from None
    if encoding == CODE_PAGE and (garbled := OTHER_CODE_PAGE.search(data)):
        line = data.count(b"\n", 0, garbled.start()) + 1
        raise CpodError(f"{source}:{line}: this is in an unknown code page. Save the file as UTF-8.")
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def encoding_of(chunks: Iterable[bytes]) -> str:
    """Guesses the encoding of a file from its chunks, reading only as far as it must."""
    rest = iter(chunks)
    head = next(rest, b"")
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    # A file with some valid UTF-8 beyond ASCII is damaged UTF-8, and a code page would garble it silently.
    decoder, is_ascii = codecs.getincrementaldecoder("utf-8")("ignore"), True
    for chunk in chain([head], rest):
        if not decoder.decode(chunk).isascii():
            return "utf-8"
        is_ascii = is_ascii and chunk.isascii()
    return "utf-8" if is_ascii else CODE_PAGE


@contextmanager
def create_private(path: Path) -> Iterator[BinaryIO]:
    """Creates a file that only its owner can read. It replaces none, and an error leaves nothing behind.

    Where the system allows, the file has no name until it is whole, so a kill leaves nothing either.
    """
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        unnamed = _unnamed_file(path.parent)
        descriptor = (
            os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600) if unnamed is None else unnamed
        )
        try:
            with os.fdopen(descriptor, "wb") as file:
                yield file
                file.flush()
                os.fsync(descriptor)
                if unnamed is not None:
                    os.link(f"/proc/self/fd/{unnamed}", path.name, dst_dir_fd=folder)
        except BaseException:
            if unnamed is None:
                path.unlink(missing_ok=True)
            raise
        os.fsync(folder)
    except FileExistsError:
        raise already_exists(path) from None
    finally:
        os.close(folder)


def already_exists(path: Path) -> CpodError:
    return CpodError(f"{path}: already exists, and was kept. Choose another name.")


def _unnamed_file(folder: Path) -> int | None:
    """The descriptor of a new file with no name, or None where one cannot be made and linked later."""
    with suppress(AttributeError, OSError):
        if Path("/proc/self/fd").is_dir():
            return os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o600)
    return None
