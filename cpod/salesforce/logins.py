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
from cpod.salesforce import headers, jsonbody, multipart, xmlbody

FORM = "application/x-www-form-urlencoded"
MAX_FORM_BYTES = 256 * 1024  # A SAML assertion is the longest field, at tens of kilobytes.
_MAX_FORM_FIELDS = 50

_ORIGIN = re.compile(r"https?://[^/?#]*", re.IGNORECASE)
_INSTANCE_URLS = frozenset({"instance_url", "serverUrl", "metadataServerUrl"})
# In the discovery document. A client that logged in at Salesforce's own endpoints would then stay there.
_ENDPOINTS = frozenset(
    f"{name}_endpoint"
    for name in ("authorization", "token", "revocation", "userinfo", "introspection", "registration")
) | {"jwks_uri"}
_SESSIONS = frozenset({"access_token", "sessionId"})
_PAGES = frozenset({"profile"})  # Among an identity's `urls`, but meant for a browser.


def read_form(body: bytes, content_type: str) -> dict[str, str]:
    """Parses a form, URL-encoded or multipart. Refuses another media type, or a field that appears twice."""
    if not body:
        return {}
    if len(body) > MAX_FORM_BYTES:
        raise Refusal("CPOD_TOO_LARGE", f"The form is larger than {MAX_FORM_BYTES >> 10} KiB.")
    try:
        pairs = _form_fields(body, content_type)
    except UnicodeError:
        raise Refusal("CPOD_MALFORMED_FORM", "The form is not UTF-8.") from None
    form = dict(pairs)
    if len(form) < len(pairs):
        raise Refusal("CPOD_DUPLICATE_KEY", "The form names one field twice.")
    return form


def _form_fields(body: bytes, content_type: str) -> list[tuple[str, str]]:
    media_type = headers.media_type({"content-type": content_type})
    if media_type == "multipart/form-data":  # As Salesforce's CLI sends the device flow.
        parts = multipart.read_form_parts(content_type, body, _MAX_FORM_FIELDS)
        return [(part.name, part.content.decode()) for part in parts]
    if media_type != FORM:
        raise Refusal("CPOD_UNSUPPORTED_ENCODING", f"Send the body as {FORM}.")
    if body.count(b"&") >= _MAX_FORM_FIELDS:
        raise Refusal("CPOD_TOO_LARGE", f"The form has more than {_MAX_FORM_FIELDS} fields.")
    return parse_qsl(body.decode(), keep_blank_values=True, errors="strict")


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
    """A successful reply to a login, identity or discovery call, in JSON, XML or form encoding.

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
            form = read_form(body, content_type.partition(";")[0])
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
            is_api_url = text.parent == "urls" and text.name not in _PAGES
            if is_api_url or text.name in _INSTANCE_URLS or text.name in _ENDPOINTS:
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
