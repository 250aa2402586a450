"""Text files: read as people save them, and written so that a crash leaves the old or the new."""

import codecs
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

from cpod.errors import CpodError

MAX_BYTES = 4 * 1024 * 1024

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise CpodError(f"{path}: cannot be read: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise CpodError(f"{path}: is larger than the limit of {MAX_BYTES >> 20} MiB. Split it.")
    return decode(data, str(path))


def read_texts(paths: Iterable[Path | str]) -> dict[str, str]:
    return {str(path): read_text(Path(path)) for path in paths}


def decode(data: bytes, source: str) -> str:
    """The text without a byte-order mark, its lines ending in a line feed."""
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise CpodError(f"{source}:{line}: this is not {encoding} text. Save the file as UTF-8.") from None
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    # A file with some valid UTF-8 beyond ASCII is damaged UTF-8, and a code page would garble it silently.
    if not data.isascii() and data.decode("utf-8", "ignore").isascii():
        return "windows-1252"
    return "utf-8"


def write_private(path: Path, text: str) -> None:
    """Replaces the file in one step. Only its owner can read it."""
    descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    draft = Path(name)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
