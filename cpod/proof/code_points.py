"""Writes the characters that a reader could not see as code points, such as [U+200B].

Otherwise two different names could look the same in a verdict or on a certificate.
"""

import re
import unicodedata
from collections.abc import Callable

WESTERN_ENCODING = "windows-1252"
CODE_POINT = re.compile(r"\[U\+[0-9A-F]{4,6}\]")
NOTATION = (
    "A number in square brackets after U+ is the Unicode code point of one character that is invisible or "
    "could not be drawn here. proof.json holds the exact text."
)

# Letters and marks that draw nothing: fillers, the grapheme joiner, blank Braille and variation selectors.
_BLANK = re.compile(
    "[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u2800\u3164\ufe00-\ufe0f\uffa0\U000e0100-\U000e01ef]"
)


def is_western(character: str) -> bool:
    """Whether a PDF's built-in fonts have the character, as nearly every other font does."""
    return bool(character.encode(WESTERN_ENCODING, "ignore"))


def is_visible(character: str) -> bool:
    """False for bidi controls and other formatting characters, odd spaces and private-use characters."""
    return character == " " or not (unicodedata.category(character)[0] in "CZ" or _BLANK.match(character))


def escape_invisible(text: str, can_draw: Callable[[str], bool] = lambda _: True) -> str:
    """Replaces each character that is invisible, or that the font cannot draw, with its code point.

    The result can be read back exactly: the bracket of a literal `[U+` is escaped too, and so are leading,
    trailing and repeated spaces.
    """

    def is_shown_as_is(position: int, character: str) -> bool:
        if character == " ":
            return 0 < position < len(text) - 1 and text[position - 1] != " "
        return is_visible(character) and can_draw(character) and not text.startswith("[U+", position)

    return "".join(
        each if is_shown_as_is(at, each) else f"[U+{ord(each):04X}]" for at, each in enumerate(text)
    )


def is_quotation_mark(character: str) -> bool:
    return character == '"' or unicodedata.category(character) in ("Pi", "Pf")


def quote(name: str, can_draw: Callable[[str], bool] = lambda _: True) -> str:
    """Puts text from a proof in quotes. Those inside it are escaped, so that it cannot seem to end early."""
    return f'"{escape_invisible(name, lambda each: can_draw(each) and not is_quotation_mark(each))}"'
