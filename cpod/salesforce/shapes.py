"""What may be said of a request in an error or a log line: its shape, without anything that could be a value.

A client can put a value anywhere, as when an unescaped `&` turns the rest of a text into a parameter's name.
So a name is repeated only if it is spelt as programmers spell names, and `*` stands for all else.
"""

import re

from cpod.salesforce.routes.model import ID
from cpod.salesforce.routes.words import WORDS

HIDDEN = "*"
METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
_MAX_SEGMENTS = 16
_NAME = re.compile(r"[a-z][A-Za-z_-]{0,49}")
_HEADER = re.compile(r"(?:x|sforce|sf|sfdc|if|accept|content)(?:-[a-z]{1,20}){1,6}")
_API_NAME = re.compile(r"[A-Za-z][A-Za-z_-]{0,79}")
# What follows these is the name of an object, an action or an Apex class.
_BEFORE_API_NAME = re.compile(
    r"/services/(apexrest|data/\*/((tooling/)?sobjects|actions/(standard|custom/\w+)))"
)
# What follows this is an external id, even if it happens to be one of Salesforce's words.
_BEFORE_EXTERNAL_ID = re.compile(
    rf"/sobjects/[^/]*/(?!({ID}|describe|quickActions|listviews)/)[^/]*/", re.ASCII | re.IGNORECASE
)


def route_shape(method: str, path: str) -> str:
    """A request's method and path, as in `GET /services/data/*/sobjects/Contact/*/*`."""
    external_id = _BEFORE_EXTERNAL_ID.search(path)
    words_end = path.count("/", 0, external_id.end()) - 1 if external_id else _MAX_SEGMENTS
    segments, shape = path.removesuffix("/").split("/")[1:], ""
    for index, segment in enumerate(segments[:_MAX_SEGMENTS]):
        if _BEFORE_API_NAME.fullmatch(shape):
            is_shown = _API_NAME.fullmatch(segment) is not None
        else:
            is_shown = segment in WORDS and index < words_end
        shape += f"/{segment if is_shown else HIDDEN}"
    rest = "/**" if len(segments) > _MAX_SEGMENTS else ""
    return f"{method if method in METHODS else HIDDEN} {shape or '/'}{rest}"


def name_shape(name: str) -> str:
    """The name of a parameter or a SOAP call if it starts in lower case and has no digit, or else `*`."""
    return name if _NAME.fullmatch(name) else HIDDEN


def header_shape(name: str) -> str:
    """The name of a header in lower case if it starts as headers usually do, or else `*`."""
    return name.lower() if _HEADER.fullmatch(name.lower()) else HIDDEN
