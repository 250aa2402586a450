"""A record and its file, sent as the two parts of a multipart/form-data body."""

import re
from dataclasses import dataclass, field

from cpod.errors import Refusal
from cpod.salesforce.headers import read_headers

_MAX_HEADER_BYTES = 8192
_CONTENT_TYPE = re.compile(
    r"""multipart/form-data(?:\s*;\s*charset=[\w-]+)?\s*;\s*boundary=("?)([\w'()+,./:=?-]{1,70})\1"""
    r"(?:\s*;\s*charset=[\w-]+)?\s*",
    re.ASCII | re.IGNORECASE,
)
_DISPOSITION = re.compile(
    r"""form-data\s*;\s*name=("?)(\w+)\1\s*(;\s*filename\*?=.*)?;?""", re.ASCII | re.IGNORECASE
)
_HEADERS = {"content-disposition", "content-type", "content-length", "content-transfer-encoding"}


@dataclass(slots=True)
class Part:
    name: str
    is_file: bool
    headers: dict[str, str] = field(repr=False)
    content: bytes = field(repr=False)


@dataclass(slots=True)
class RecordUpload:
    boundary: bytes
    parts: list[Part]  # In the order sent.
    record: Part
    file: Part | None

    def dump(self, record: bytes, record_type: str) -> bytes:
        """The body with another record. The file loses its name, which may repeat a protected field."""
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
    """Strict, so that Salesforce cannot find other parts in the body than cpod did."""
    found = _CONTENT_TYPE.fullmatch(content_type)
    if found is None:
        raise _malformed("Content-Type must name one boundary.")
    boundary = found[2].encode()
    before, *sections = body.split(b"--" + boundary, 4)
    if before.strip() or len(sections) not in (2, 3) or sections.pop().rstrip() != b"--":
        raise _malformed("Send one record and at most one file, with nothing before or after them.")
    parts = [_part(section) for section in sections]
    records = [part for part in parts if not part.is_file]
    if len(records) != 1:
        raise _malformed("Exactly one part, the record, must have no filename.")
    return RecordUpload(boundary, parts, records[0], next((part for part in parts if part.is_file), None))


def _part(section: bytes) -> Part:
    end = section.find(b"\r\n\r\n", 0, _MAX_HEADER_BYTES)
    if end < 0 or not (section.startswith(b"\r\n") and section.endswith(b"\r\n")):
        raise _malformed("A part needs CRLF around its boundaries, and at most 8 KiB of headers.")
    lines = section[2:end].decode("latin-1").split("\r\n")
    headers = read_headers(
        (name, value.strip()) for name, _, value in (line.partition(":") for line in lines)
    )
    disposition = _DISPOSITION.fullmatch(headers.get("content-disposition", ""))
    is_known = headers.keys() <= _HEADERS and len(headers) == len(lines)
    if not (disposition and is_known) or re.search("[\r\n]", "".join(lines)):
        raise _malformed("A part has a header that cpod cannot vouch for, or has no name.")
    if headers.get("content-transfer-encoding", "binary").lower() not in ("binary", "8bit", "7bit"):
        raise Refusal("CPOD_UNSUPPORTED_ENCODING", "Send each part with no transfer encoding.")
    return Part(disposition[2], bool(disposition[3]), headers, section[end + 4 : -2])


def _malformed(message: str) -> Refusal:
    return Refusal("INVALID_MULTIPART_REQUEST", message)
