"""What OAuth requests may hold, and the URLs in the replies to logins and identity calls."""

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
    """In the form that the settings use: lower case, with no default port."""
    found = _ORIGIN.match(url)
    if found is None:
        return None
    origin = found[0].lower()
    return origin.removesuffix(":443" if origin.startswith("https:") else ":80")


def with_origin(url: str, origin: str) -> str:
    return _ORIGIN.sub(lambda _: origin, url, count=1)


@dataclass(frozen=True, slots=True)
class _Text:
    parent: str
    name: str
    value: str = field(repr=False)
    replace: Callable[[str], None]


class LoginReply:
    """A successful reply in JSON, XML or form encoding. Raises Refusal for anything else."""

    def __init__(self, body: bytes, content_type: str) -> None:
        self._dump: Callable[[], bytes]
        if body.lstrip().startswith(b"<"):
            root = xmlbody.parse(body)
            self._texts, self._dump = list(_xml_texts(root)), partial(xmlbody.dump, root)
        elif body.lstrip().startswith(b"{"):
            document = jsonbody.parse(body)
            self._texts, self._dump = list(_texts(document)), partial(jsonbody.dump, document)
        else:
            form = read_form(body, content_type.partition(";")[0].strip().lower())
            self._texts, self._dump = list(_texts(form)), lambda: urlencode(form).encode()

    @property
    def session_id(self) -> str | None:
        return next((text.value for text in self._texts if text.name in _SESSIONS), None)

    @property
    def instance_origins(self) -> set[str | None]:
        """The origins that the client is told to send its calls to."""
        return {origin_of(text.value) for text in self._texts if text.name in _INSTANCE_URLS}

    def dump_with_origin(self, origin: str) -> bytes:
        """The body with its API URLs moved. `id` stays, since the reply's signature covers it."""
        for text in self._texts:
            if text.name in _INSTANCE_URLS or (text.parent == "urls" and text.name not in _PAGES):
                text.replace(with_origin(text.value, origin))
        return self._dump()


def _texts(members: MutableMapping[str, Any], parent: str = "") -> Iterator[_Text]:
    for name, value in members.items():
        if isinstance(value, str):
            yield _Text(parent, name, value, partial(members.__setitem__, name))
        elif name == "urls" and isinstance(value, dict):
            yield from _texts(value, name)


def _xml_texts(root: xmlbody.Element) -> Iterator[_Text]:
    for parent in root.iter():
        for child in parent:
            if child.text and not len(child):
                names = xmlbody.local_name(parent), xmlbody.local_name(child)
                yield _Text(*names, child.text, partial(setattr, child, "text"))
