"""Request bodies: JSON, XML, or a record and its blob in two parts."""

import base64
from email.parser import BytesParser
from typing import Any

import orjson

from cpod.sandbox.org.errors import ApiError, json_parser_error
from cpod.sandbox.rest import xmlshapes
from cpod.sandbox.rest.calls import json_object

MAX_JSON_DEPTH = 64


def read_body(content_type: str, raw: bytes) -> Any:
    media_type = content_type.partition(";")[0].strip().lower()
    if not raw:
        return None
    if media_type == "application/json":
        return _json(raw)
    if media_type in ("application/xml", "text/xml"):
        return xmlshapes.record_values(xmlshapes.parse(raw))
    if media_type == "multipart/form-data":
        return _multipart(content_type, raw)
    message = f"MediaType of '{media_type}' is not supported by this resource"
    raise ApiError("UNSUPPORTED_MEDIA_TYPE", message, status=415)


def _multipart(content_type: str, raw: bytes) -> dict[str, Any]:
    message = BytesParser().parsebytes(f"Content-Type: {content_type}\r\n\r\n".encode(errors="replace") + raw)
    record: dict[str, Any] = {}
    for part in list(message.walk())[1:]:
        content = part.get_payload(decode=True)
        if not isinstance(content, bytes):
            raise ApiError("INVALID_MULTIPART_REQUEST", "A part cannot hold other parts")
        if part.get_filename() is None:
            record |= json_object(read_body(part.get_content_type(), content))
        else:
            record[str(part.get_param("name", header="content-disposition"))] = base64.b64encode(
                content
            ).decode()
    return record


def _json(raw: bytes) -> Any:
    try:
        body = orjson.loads(raw)
    except orjson.JSONDecodeError as error:
        raise json_parser_error(f"{error.msg} at [line:{error.lineno}, column:{error.colno}]") from None
    level = [body]
    for _ in range(MAX_JSON_DEPTH):
        containers = (v.values() if isinstance(v, dict) else v for v in level if isinstance(v, dict | list))
        if not (level := [inner for container in containers for inner in container]):
            return body
    raise json_parser_error(f"JSON may be nested at most {MAX_JSON_DEPTH} deep")
