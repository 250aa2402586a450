"""A REST body in any of its formats, as the document that JSON would give."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cpod.errors import Refusal
from cpod.salesforce import headers, jsonbody, multipart, xmlbody, xmlrecords

XML_TYPES = ("application/xml", "text/xml")
_JSON = "application/json"


@dataclass(frozen=True, slots=True, repr=False)
class RestBody:
    document: Any  # None if there is no body.
    dump: Callable[[], bytes]  # The body with the edits since made to `document`.
    content_type: str  # Of what `dump` gives.
    may_forward_as_sent: bool = (
        True  # Whether cpod has read all of it, so that it may go upstream as it came.
    )
    normalised_xml: bytes = (
        b""  # XML as Salesforce will read it, with no CDATA, comment or UTF-16 to hide a token.
    )
    file_field: str | None = None


def read_body(sent: dict[str, str], raw: bytes, *, is_record: bool) -> RestBody:
    """XML and multipart are taken only where the body is one record."""
    if not raw.strip():
        return RestBody(None, lambda: raw, _JSON)
    media_type = headers.media_type(sent, utf16_types=XML_TYPES)
    if media_type == _JSON:
        document = jsonbody.parse(raw)
        return RestBody(document, lambda: jsonbody.dump(document), sent["content-type"])
    if is_record and media_type in XML_TYPES:
        return _xml(sent, raw, media_type)
    if is_record and media_type == "multipart/form-data":
        return _multipart(sent["content-type"], raw)
    message = "Send the body as application/json. A single record may also be XML or multipart/form-data."
    raise Refusal("CPOD_UNSUPPORTED_ENCODING", message)


def _xml(sent: dict[str, str], raw: bytes, media_type: str) -> RestBody:
    root = xmlbody.parse(raw)
    respelt = xmlbody.dump(root)
    has_url = any("url" in element.attrib for element in root.iter())
    document = xmlrecords.read_rest(root)

    def dump() -> bytes:
        xmlrecords.write_back(root, document)
        return xmlbody.dump(root)

    is_plain = xmlbody.may_forward_as_sent(raw) and not has_url and not headers.says_utf16(sent)
    return RestBody(document, dump, f"{media_type}; charset=UTF-8", is_plain, respelt)


def _multipart(content_type: str, raw: bytes) -> RestBody:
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
