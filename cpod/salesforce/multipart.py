"""Reads multipart/form-data bodies strictly, so that Salesforce cannot find other parts than cpod did.

`split_parts` is the parser. It is used here for a record and its file, and for the form of a login.
`bulk.containers` uses it for a job and its data.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise

from cpod.errors import Refusal
from cpod.salesforce.headers import read_headers

_MAX_HEADER_BYTES = 8192  # Of one part, with the blank line after them.
_CONTENT_TYPE = re.compile(
    r"""multipart/form-data(?:\s*;\s*charset=[\w-]+)?\s*;\s*boundary=("?)([\w'()+,./:=?-]{1,70})\1"""
    r"(?:\s*;\s*charset=[\w-]+)?\s*",
    re.ASCII | re.IGNORECASE,
)
_DISPOSITION = re.compile(
    r"""form-data\s*;\s*name=("?)(\w+)\1\s*(;\s*filename\*?=.*)?;?""", re.ASCII | re.IGNORECASE
)
_HEADERS = {"content-disposition", "content-type", "content-length", "content-transfer-encoding"}


@dataclass(frozen=True, slots=True)
class Framing:
    """How one API's multipart bodies must be laid out, and how it refuses those that are not."""

    min_parts: int
    before_boundary: bytes  # A regular expression for what must precede `--boundary` for it to count.
    part: re.Pattern[bytes]  # All that lies between two boundaries, with the groups `headers` and `content`.
    refusal: Callable[[str], Refusal]
    bad_body: str  # The message for a wrong number of parts, or for text around them.
    bad_part: str  # The message for a part that does not match `part`.
    max_parts: int = 2


def split_parts(body: bytes, boundary: bytes, framing: Framing) -> Iterator[re.Match[bytes]]:
    """Yields the match of `framing.part` for each part, in order. Its offsets are those of `body`.

    Refuses a body with too few or too many parts, or with anything but white space before or after them.
    """
    delimiter = re.compile(framing.before_boundary + re.escape(b"--" + boundary))
    # There is one more delimiter than there are parts, and one beyond that shows that there are too many.
    delimiters = list(islice(delimiter.finditer(body), framing.max_parts + 2))
    if (
        not boundary
        or not framing.min_parts <= len(delimiters) - 1 <= framing.max_parts
        or body[: delimiters[0].start()].strip()
        or body[delimiters[-1].end() :].rstrip() != b"--"
    ):
        raise framing.refusal(framing.bad_body)
    for opening, closing in pairwise(delimiters):
        part = framing.part.fullmatch(body, opening.end(), closing.start())
        if part is None:
            raise framing.refusal(framing.bad_part)
        yield part


def _malformed(message: str) -> Refusal:
    return Refusal("INVALID_MULTIPART_REQUEST", message)


# Lines end in CRLF. The boundary counts wherever it appears, so it cannot occur inside a part.
_RECORD_FRAMING = Framing(
    min_parts=1,
    before_boundary=b"",
    part=re.compile(
        rb"(?=\r\n)(?>(?P<headers>.{0,%d}?)\r\n\r\n)(?:(?P<content>.*)\r\n)?" % (_MAX_HEADER_BYTES - 4),
        re.DOTALL,
    ),
    refusal=_malformed,
    bad_body="Send one record and at most one file, with nothing before or after them.",
    bad_part="A part needs CRLF around its boundaries, and at most 8 KiB of headers.",
)


@dataclass(slots=True)
class Part:
    """The record or the file in a `RecordUpload`."""

    name: str
    is_file: bool
    headers: dict[str, str] = field(repr=False)
    content: bytes = field(repr=False)


@dataclass(slots=True)
class RecordUpload:
    """A REST body that has one record and at most one file, as for a ContentVersion."""

    boundary: bytes
    parts: list[Part]  # In the order sent.
    record: Part
    file: Part | None

    def dump(self, record: bytes, record_type: str) -> bytes:
        """The body with its record replaced. The file loses its name, which may repeat a protected field."""
        delimiter = b"--" + self.boundary
        if delimiter in record:
            raise _malformed("The boundary appears within the record.")
        pieces: list[bytes] = []
        for part in self.parts:
            kind = (
                part.headers.get("content-type", "application/octet-stream") if part.is_file else record_type
            )
            filename = '; filename="file"' if part.is_file else ""
            head = f'Content-Disposition: form-data; name="{part.name}"{filename}\r\nContent-Type: {kind}'
            content = part.content if part.is_file else record
            pieces += (delimiter, b"\r\n", head.encode("latin-1"), b"\r\n\r\n", content, b"\r\n")
        return b"".join([*pieces, delimiter, b"--\r\n"])


def read_record_upload(content_type: str, body: bytes) -> RecordUpload:
    """Parses a REST body of type multipart/form-data. `content_type` is the whole header."""
    boundary = _boundary_in(content_type)
    parts = [_read_part(part) for part in split_parts(body, boundary, _RECORD_FRAMING)]
    records = [part for part in parts if not part.is_file]
    if len(records) != 1:
        raise _malformed("Exactly one part, the record, must have no filename.")
    return RecordUpload(boundary, parts, records[0], next((part for part in parts if part.is_file), None))


def read_form_parts(content_type: str, body: bytes, max_parts: int) -> list[Part]:
    """Parses a form of type multipart/form-data. `content_type` is the whole header."""
    bad_body = f"Send at most {max_parts} fields, with nothing before or after them."
    framing = replace(_RECORD_FRAMING, max_parts=max_parts, bad_body=bad_body)
    parts = [_read_part(part) for part in split_parts(body, _boundary_in(content_type), framing)]
    if any(part.is_file for part in parts):
        raise _malformed("This form takes no file.")
    return parts


def _boundary_in(content_type: str) -> bytes:
    found = _CONTENT_TYPE.fullmatch(content_type)
    if found is None:
        raise _malformed("Content-Type must name one boundary.")
    return found[2].encode()


def _read_part(part: re.Match[bytes]) -> Part:
    lines = part["headers"].removeprefix(b"\r\n").decode("latin-1").split("\r\n")
    headers = read_headers(
        (name, value.strip()) for name, _, value in (line.partition(":") for line in lines)
    )
    disposition = _DISPOSITION.fullmatch(headers.get("content-disposition", ""))
    is_known = headers.keys() <= _HEADERS and len(headers) == len(lines)
    if not (disposition and is_known) or re.search("[\r\n]", "".join(lines)):
        raise _malformed("A part has a header that cpod cannot vouch for, or has no name.")
    if headers.get("content-transfer-encoding", "binary").lower() not in ("binary", "8bit", "7bit"):
        raise Refusal("CPOD_UNSUPPORTED_ENCODING", "Send each part with no transfer encoding.")
    return Part(disposition[2], bool(disposition[3]), headers, part["content"] or b"")
