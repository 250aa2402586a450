"""Reads XML bodies in UTF-8 or UTF-16. A DTD is refused, so there are no entities and nothing is fetched.

Comments and processing instructions are dropped. CDATA and character references become plain text.
"""

import codecs
import re
from collections.abc import Iterator
from typing import TypeAlias, cast

from lxml import etree

from cpod.errors import Refusal

Element: TypeAlias = etree._Element

MAX_DEPTH = 64
MAX_NODES = 1_000_000  # Elements and attributes. 200 records of 800 fields have a sixth of that.
MAX_BYTES = 64 * 1024 * 1024
XSI = "http://www.w3.org/2001/XMLSchema-instance"
NIL, TYPE = f"{{{XSI}}}nil", f"{{{XSI}}}type"

_SLICE = 64 * 1024
_MAX_PROLOG = 64 * 1024
_PROLOG = re.compile(r"(?:\s|<\?.*?\?>|<!--.*?-->)*+", re.DOTALL)
_DECLARED = re.compile(r"""<\?xml\s[^>]*?encoding\s*=\s*["']([^"']*)""")
_COMMENT_OR_INSTRUCTION = re.compile(rb"<!--|<\?(?!xml\s)")
_UTF16_STARTS = {b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16", b"<\x00": "utf-16-le", b"\x00<": "utf-16-be"}


class PullParser:
    """Reads a document piece by piece, and yields each child of the root once it is whole.

    The limits on bytes and nodes apply to each child. A child is detached from the root when the next one
    is whole, so memory stays bounded. With `keep`, children stay and the limits apply to the document.
    """

    def __init__(self, *, max_bytes: int = MAX_BYTES, keep: bool = False) -> None:
        self.root: Element | None = None
        self._max_bytes, self._keep = max_bytes, keep
        self._depth = self._nodes = self._bytes = 0
        self._start = b""
        self._decoder: codecs.IncrementalDecoder | None = None
        self._prolog: str | None = ""
        self._parser = etree.XMLPullParser(
            events=("start", "end"),
            encoding="utf-8",
            resolve_entities=False,
            load_dtd=False,
            no_network=True,
            remove_comments=True,
            remove_pis=True,
            collect_ids=False,
            huge_tree=True,  # A file in base64 is longer than libxml2 allows a text to be.
        )

    def feed(self, data: bytes) -> Iterator[Element]:
        """Nothing is read until the result is iterated."""
        for start in range(0, len(data), _SLICE):
            yield from self._read(data[start : start + _SLICE], is_last=False)

    def close(self) -> list[Element]:
        """The remaining children. Refuses a document that is not complete."""
        return list(self._read(b"", is_last=True))

    def _read(self, data: bytes, *, is_last: bool) -> Iterator[Element]:
        try:
            self._parser.feed(self._after_prolog(self._decode(data, is_last)).encode())
            if is_last:
                self._parser.close()
        except (etree.XMLSyntaxError, UnicodeError):
            # The parser's own message quotes the body.
            raise malformed("The body is not well-formed XML in UTF-8 or UTF-16.") from None
        self._bytes += len(data)
        if self._bytes > self._max_bytes + (0 if self._keep else _SLICE):
            raise Refusal("CPOD_TOO_LARGE", f"An XML element is larger than {self._max_bytes:,} bytes.")
        for event, element in cast(Iterator[tuple[str, Element]], self._parser.read_events()):
            if event == "start":
                self._enter(element)
                continue
            self._depth -= 1
            if self._depth == 1:
                yield element
                self._free_children_before(element)

    def _enter(self, element: Element) -> None:
        if self.root is None:
            self.root = element
        self._depth += 1
        self._nodes += 1 + len(element.attrib)
        if self._depth > MAX_DEPTH:
            raise Refusal("CPOD_TOO_LARGE", f"The body is nested more than {MAX_DEPTH} levels deep.")
        if self._nodes > MAX_NODES:
            raise Refusal("CPOD_TOO_LARGE", f"The body has more than {MAX_NODES:,} elements and attributes.")

    def _free_children_before(self, child: Element) -> None:
        if not self._keep and self.root is not None:
            self._nodes = self._bytes = 0
            while child.getprevious() is not None:
                del self.root[0]

    def _decode(self, data: bytes, is_last: bool) -> str:
        if self._decoder is None:
            data = self._start = self._start + data
            if len(data) < 2 and not is_last:
                return ""
            self._decoder = codecs.getincrementaldecoder(_UTF16_STARTS.get(data[:2], "utf-8-sig"))()
        return self._decoder.decode(data, is_last)

    def _after_prolog(self, text: str) -> str:
        """The text to give libxml2: nothing until the root starts, so that it never sees a DTD."""
        if self._prolog is None:
            return text
        text = self._prolog = self._prolog + text
        rest = text[cast(re.Match[str], _PROLOG.match(text)).end() :]
        if re.match("<![^-]", rest):
            raise malformed("XML may have no DTD, and so no entities of its own.")
        if len(rest) < 2 or rest.startswith(("<!", "<?")):
            if len(text) > _MAX_PROLOG:
                raise Refusal("CPOD_TOO_LARGE", "The root element must start within 64 KiB.")
            return ""
        declared = _DECLARED.match(text)
        if declared and not re.fullmatch("utf-?(8|16([lb]e)?)", declared[1], re.IGNORECASE):
            raise Refusal("CPOD_UNSUPPORTED_ENCODING", "Send XML in UTF-8 or UTF-16.")
        self._prolog = None
        return text


def parse(body: bytes, *, max_bytes: int = MAX_BYTES) -> Element:
    """The root of a whole document."""
    parser = PullParser(max_bytes=max_bytes, keep=True)
    for _ in parser.feed(body):
        pass
    parser.close()
    return cast(Element, parser.root)


def dump(root: Element) -> bytes:
    return b'<?xml version="1.0" encoding="UTF-8"?>' + etree.tostring(root, encoding="utf-8")


def may_forward_as_sent(body: bytes) -> bool:
    """Whether a body is UTF-8 with nothing that `parse` drops unread, and so may be forwarded as it came."""
    declared = _DECLARED.search(body[:_MAX_PROLOG].decode("latin-1"))
    is_utf8 = body[:2] not in _UTF16_STARTS and not (declared and "16" in declared[1])
    return is_utf8 and not _COMMENT_OR_INSTRUCTION.search(body)


def malformed(message: str) -> Refusal:
    return Refusal("XML_PARSER_ERROR", message)


def local_name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def is_nil(element: Element) -> bool:
    return (element.get(NIL) or "").strip() in ("true", "1")


def children(element: Element) -> list[Element]:
    """The children of an element that may contain only elements. Refuses text and unknown attributes."""
    _check_attributes(element)
    found = list(element)
    if any(text and text.strip() for text in (element.text, *(child.tail for child in found))):
        raise malformed("Text stands where only elements may.")
    if found and is_nil(element):
        raise malformed("An element that is nil must be empty.")
    return found


def text_of(element: Element) -> str | None:
    """The text of an element that may contain only text, or None if it is nil. Refuses anything else."""
    _check_attributes(element)
    if len(element):
        raise malformed("An element stands where only text may.")
    if not is_nil(element):
        return element.text or ""
    if (element.text or "").strip():
        raise malformed("An element that is nil must be empty.")
    return None


def _check_attributes(element: Element) -> None:
    """Refuses an attribute that is not in _ATTRIBUTES, since it could carry a protected value."""
    for name, value in element.items():
        if not re.fullmatch(_ATTRIBUTES.get(str(name), "(?!)"), str(value).strip(), re.ASCII):
            raise malformed("An element has an attribute that cpod cannot vouch for.")


_ENVELOPE = "{http://schemas.xmlsoap.org/soap/envelope/}"
_ATTRIBUTES = {
    NIL: "true|false|1|0",
    TYPE: r"([\w.-]+:)?[A-Za-z]\w*",
    f"{_ENVELOPE}mustUnderstand": "true|false|1|0",
    f"{_ENVELOPE}actor": r"(http://schemas\.xmlsoap\.org/soap/actor/next)?",
    f"{_ENVELOPE}encodingStyle": r"(http://schemas\.xmlsoap\.org/soap/encoding/)?",
}
