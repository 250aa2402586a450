"""Reads the forms of OAuth requests, and rewrites the URLs in replies to logins and identity calls.

A login reply tells the client where to send its calls. Left as it is, it would send them past cpod.
"""

import re
from collections.abc import Callable, Iterator, MutableMapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from urllib.parse import parse_qsl, urlencode

from cpod.errors import Refusal
from cpod.salesforce import jsonbody, xmlbody

FORM = "application/x-www-form-urlencoded"
MAX_FORM_BYTES = 256 * 1024  # A SAML assertion is the longest field, at tens of kilobytes.
_MAX_FORM_FIELDS = 50

_ORIGIN = re.compile(r"https?://[^/?#]*", re.IGNORECASE)
_INSTANCE_URLS = frozenset({"instance_url", "serverUrl", "metadataServerUrl"})
_SESSIONS = frozenset({"access_token", "sessionId"})
_PAGES = frozenset({"profile"})  # Among an identity's `urls`, but meant for a browser.


def read_form(body: bytes, media_type: str) -> dict[str, str]:
    """Parses a form-encoded body. Refuses another media type, or a field that appears twice."""
    if not body:
        return {}
    if media_type != FORM:
        raise Refusal("CPOD_UNSUPPORTED_ENCODING", f"Send the body as {FORM}.")
    if len(body) > MAX_FORM_BYTES:
        raise Refusal("CPOD_TOO_LARGE", f"The form is larger than {MAX_FORM_BYTES >> 10} KiB.")
    try:
        pairs = parse_qsl(
            body.decode(), keep_blank_values=True, errors="strict", max_num_fields=_MAX_FORM_FIELDS
        )
    except ValueError:
        raise Refusal("CPOD_MALFORMED_FORM", "The form has too many fields, or is not UTF-8.") from None
    form = dict(pairs)
    if len(form) < len(pairs):
        raise Refusal("CPOD_DUPLICATE_KEY", "The form names one field twice.")
    return form


def origin_of(url: str) -> str | None:
    """A URL's origin as the settings write one: lower-case, with no default port. None if it has none."""
    found = _ORIGIN.match(url)
    if found is None:
        return None
    origin = found[0].lower()
    return origin.removesuffix(":443" if origin.startswith("https:") else ":80")


def with_origin(url: str, origin: str) -> str:
    """The URL with its scheme, host and port replaced by `origin`."""
    return _ORIGIN.sub(lambda _: origin, url, count=1)


@dataclass(frozen=True, slots=True)
class _ReplyValue:
    """A string in a reply, with its name, the name of what contains it, and a way to replace it."""

    parent: str
    name: str
    value: str = field(repr=False)
    replace: Callable[[str], None]


class LoginReply:
    """A successful reply to a login or identity call, in JSON, XML or form encoding.

    Raises Refusal if the body is none of these.
    """

    def __init__(self, body: bytes, content_type: str) -> None:
        self._dump: Callable[[], bytes]
        if body.lstrip().startswith(b"<"):
            root = xmlbody.parse(body)
            self._values, self._dump = list(_xml_values(root)), partial(xmlbody.dump, root)
        elif body.lstrip().startswith(b"{"):
            document = jsonbody.parse(body)
            self._values, self._dump = list(_json_values(document)), partial(jsonbody.dump, document)
        else:
            form = read_form(body, content_type.partition(";")[0].strip().lower())
            self._values, self._dump = list(_json_values(form)), lambda: urlencode(form).encode()

    @property
    def session_id(self) -> str | None:
        """The access token or session id that the login issued, if any."""
        return next((text.value for text in self._values if text.name in _SESSIONS), None)

    @property
    def instance_origins(self) -> set[str | None]:
        """The origins that the client is told to send its calls to."""
        return {origin_of(text.value) for text in self._values if text.name in _INSTANCE_URLS}

    def dump_with_origin(self, origin: str) -> bytes:
        """The body with its API URLs pointing at `origin`. `id` is left alone, because the reply signs it."""
        for text in self._values:
            if text.name in _INSTANCE_URLS or (text.parent == "urls" and text.name not in _PAGES):
                text.replace(with_origin(text.value, origin))
        return self._dump()


def _json_values(members: MutableMapping[str, Any], parent: str = "") -> Iterator[_ReplyValue]:
    for name, value in members.items():
        if isinstance(value, str):
            yield _ReplyValue(parent, name, value, partial(members.__setitem__, name))
        elif name == "urls" and isinstance(value, dict):
            yield from _json_values(value, name)


def _xml_values(root: xmlbody.Element) -> Iterator[_ReplyValue]:
    for parent in root.iter():
        for child in parent:
            if child.text and not len(child):
                names = xmlbody.local_name(parent), xmlbody.local_name(child)
                yield _ReplyValue(*names, child.text, partial(setattr, child, "text"))
