"""Reads a REST body in JSON, XML or multipart into the same dicts and lists that JSON would give."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cpod.errors import Refusal
from cpod.salesforce import headers, jsonbody, multipart, xmlbody, xmlrecords

XML_TYPES = ("application/xml", "text/xml")
_JSON = "application/json"


@dataclass(frozen=True, slots=True, repr=False)
class RestBody:
    """A parsed request body, which can be edited and written back in the format that it came in."""

    document: Any  # None if there is no body.
    dump: Callable[[], bytes]  # The body with the edits since made to `document`.
    content_type: str  # Of what `dump` gives.
    # Whether cpod has read all of it, so that it may go upstream as it came.
    may_forward_as_sent: bool = True
    # An XML body as Salesforce will read it, with no CDATA, comment or UTF-16 that could hide a token.
    normalised_xml: bytes = b""
    file_field: str | None = None  # The field that a multipart body's file goes into.


def read_body(request_headers: dict[str, str], raw: bytes, *, is_record: bool) -> RestBody:
    """Parses a request's body. XML and multipart are accepted only if the body `is_record`, a single one."""
    if not raw.strip():
        return RestBody(None, lambda: raw, _JSON)
    media_type = headers.media_type(request_headers, utf16_types=XML_TYPES)
    if media_type == _JSON:
        document = jsonbody.parse(raw)
        return RestBody(document, lambda: jsonbody.dump(document), request_headers["content-type"])
    if is_record and media_type in XML_TYPES:
        return _read_xml(request_headers, raw, media_type)
    if is_record and media_type == "multipart/form-data":
        return _read_multipart(request_headers["content-type"], raw)
    message = "Send the body as application/json. A single record may also be XML or multipart/form-data."
    raise Refusal("CPOD_UNSUPPORTED_ENCODING", message)


def _read_xml(request_headers: dict[str, str], raw: bytes, media_type: str) -> RestBody:
    root = xmlbody.parse(raw)
    normalised_xml = xmlbody.dump(root)
    has_url = any("url" in element.attrib for element in root.iter())
    document = xmlrecords.read_rest(root)

    def dump() -> bytes:
        xmlrecords.write_back(root, document)
        return xmlbody.dump(root)

    may_forward_as_sent = (
        xmlbody.may_forward_as_sent(raw) and not has_url and not headers.says_utf16(request_headers)
    )
    return RestBody(document, dump, f"{media_type}; charset=UTF-8", may_forward_as_sent, normalised_xml)


def _read_multipart(content_type: str, raw: bytes) -> RestBody:
    upload = multipart.read_record_upload(content_type, raw)
    if headers.media_type(upload.record.headers, utf16_types=XML_TYPES) not in (_JSON, *XML_TYPES):
        raise Refusal("CPOD_UNSUPPORTED_ENCODING", "The record's part must be JSON or XML.")
    record = read_body(upload.record.headers, upload.record.content, is_record=True)
    return RestBody(
        record.document,
        lambda: upload.dump(record.dump(), record.content_type),
        content_type,
        record.may_forward_as_sent,
        record.normalised_xml,
        upload.file.name if upload.file else None,
    )
