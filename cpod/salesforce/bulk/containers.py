"""Unpacks Bulk uploads that come inside something else: a multipart request, or a ZIP file."""

import io
import re
import zipfile
import zlib
from dataclasses import dataclass, field
from email.message import Message

from cpod.salesforce.bulk.uploads import malformed_upload
from cpod.salesforce.multipart import Framing, split_parts

# Lines end in LF or CRLF. The boundary counts only at the start of a line, so a cell may contain it.
_JOB_FRAMING = Framing(
    min_parts=2,
    before_boundary=rb"(?:\A|\r?\n)",
    part=re.compile(rb"[ \t]*\r?\n(?P<headers>(?:[^\r\n]+\r?\n){1,8})\r?\n(?P<content>.*)", re.DOTALL),
    refusal=malformed_upload,
    bad_body="A multipart job has two parts, job and content, and nothing around them.",
    bad_part="A part must be named job or content, and be plain UTF-8 with no other headers.",
)
_PART_HEADER = re.compile(
    rb'content-disposition: *form-data; *name="?(job|content)"?(?:; *filename="[^"]{0,255}")?'
    rb'|content-type: *[\w/+-]+(?:; *charset="?utf-?8"?)?|content-transfer-encoding: *(?:binary|[78]bit)',
    re.IGNORECASE,
)

_MAX_ZIP_ENTRIES = 10_000  # Salesforce takes 1,000.


@dataclass(frozen=True, slots=True)
class MultipartJob:
    """A request that creates a job and uploads its CSV at once.

    `job` is the part with the settings. The whole body is `before + content + after`, so it can be put
    together again around the encrypted CSV.
    """

    job: bytes = field(repr=False)
    before: bytes = field(repr=False)
    content: bytes = field(repr=False)
    after: bytes = field(repr=False)


def read_multipart_job(content_type: str, body: bytes) -> MultipartJob:
    """Parses a Bulk body of type multipart/form-data. `content_type` is the whole header."""
    header = Message()
    header["Content-Type"] = content_type
    boundary = (header.get_boundary() or "").encode(errors="replace")
    parts = {_part_name(part["headers"]): part for part in split_parts(body, boundary, _JOB_FRAMING)}
    if len(parts) < 2:
        raise malformed_upload("A multipart job has one part named job and one named content.")
    start, end = parts[b"content"].span("content")
    return MultipartJob(parts[b"job"]["content"], body[:start], body[start:end], body[end:])


def _part_name(headers: bytes) -> bytes:
    """`job` or `content`. Refuses a part with any other name, or with a header that cpod does not know."""
    lines = [_PART_HEADER.fullmatch(line.strip()) for line in headers.splitlines()]
    names: list[bytes] = [line[1] for line in lines if line and line[1]]
    if not all(lines) or len(names) != 1:
        raise malformed_upload(_JOB_FRAMING.bad_part)
    return names[0].lower()


def read_zipped_records(body: bytes, limit: int) -> bytes:
    """The request.txt of a ZIP batch, which has its records. The other files are attachments."""
    if body.count(b"PK\x01\x02") > _MAX_ZIP_ENTRIES:
        raise malformed_upload(f"A ZIP batch may hold at most {_MAX_ZIP_ENTRIES:,} files.")
    try:
        with zipfile.ZipFile(io.BytesIO(body)) as archive:
            (entry,) = (each for each in archive.infolist() if each.filename.lower() == "request.txt")
            if entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) and entry.file_size <= limit:
                with archive.open(entry) as file:
                    return file.read(limit)
    except (zipfile.BadZipFile, zlib.error, ValueError, RuntimeError, EOFError):
        pass
    raise malformed_upload(
        f"A ZIP batch must hold one request.txt, stored or deflated, of up to {limit:,} bytes."
    )
