"""Uploads that come inside something else: a multipart request, or a ZIP file."""

import io
import re
import zipfile
import zlib
from dataclasses import dataclass, field
from email.message import Message

from cpod.salesforce.bulk.uploads import malformed_upload

_PART = re.compile(rb"[ \t]*\r?\n((?:[^\r\n]+\r?\n){1,8})\r?\n(.*)", re.DOTALL)
_PART_HEADER = re.compile(
    rb'content-disposition: *form-data; *name="?(job|content)"?(?:; *filename="[^"]{0,255}")?'
    rb'|content-type: *[\w/+-]+(?:; *charset="?utf-?8"?)?|content-transfer-encoding: *(?:binary|[78]bit)',
    re.IGNORECASE,
)

_MAX_ZIP_ENTRIES = 10_000  # Salesforce takes 1,000.


@dataclass(frozen=True, slots=True)
class MultipartJob:
    """A job with its data. The body is `before`, `content` and `after`."""

    job: bytes = field(repr=False)
    before: bytes = field(repr=False)
    content: bytes = field(repr=False)
    after: bytes = field(repr=False)


def read_multipart_job(content_type: str, body: bytes) -> MultipartJob:
    header = Message()
    header["Content-Type"] = content_type
    boundary = (header.get_boundary() or "").encode(errors="replace")
    marks = list(re.finditer(rb"(?:\A|\r?\n)--" + re.escape(boundary), body)) if boundary else []
    if len(marks) != 3 or body[: marks[0].start()].strip() or body[marks[2].end() :].rstrip() != b"--":
        raise malformed_upload("A multipart job has two parts, job and content, and nothing around them.")
    spans = {}
    for opening, closing in (marks[:2], marks[1:]):
        part = _PART.fullmatch(body, opening.end(), closing.start())
        lines = [_PART_HEADER.fullmatch(line.strip()) for line in part[1].splitlines()] if part else []
        names = [line[1] for line in lines if line and line[1]]
        if part is None or not all(lines) or len(names) != 1:
            raise malformed_upload(
                "A part must be named job or content, and be plain UTF-8 with no other headers."
            )
        spans[names[0].lower()] = part.span(2)
    if len(spans) < 2:
        raise malformed_upload("A multipart job has one part named job and one named content.")
    start, end = spans[b"content"]
    return MultipartJob(body[slice(*spans[b"job"])], body[:start], body[start:end], body[end:])


def read_zipped_records(body: bytes, limit: int) -> bytes:
    """The records of a ZIP batch. Its other entries are attachments."""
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
