"""Sets text on A4 pages: picks fonts, wraps lines and breaks pages. Lengths are in millimetres."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from fpdf import FPDF

from cpod.proof.certificate import fonts
from cpod.proof.certificate.layout import Code
from cpod.proof.code_points import CODE_POINT, WESTERN_ENCODING, escape_invisible, quote

LEFT, TOP, WIDTH, BOTTOM = 20.0, 18.0, 170.0, 275.0
INK, MUTED, RULE = "#1b2430", "#566170", "#d5dae1"

# fpdf2 replaces this with the number of pages, wherever it stands. `escape_invisible` keeps it out of names.
_PAGE_COUNT = "[U+n]"
_UNIT = re.compile(f"{CODE_POINT.pattern}|.")  # What a long word may be broken between.


@dataclass(frozen=True, slots=True)
class Style:
    size: float = 9
    bold: bool = False
    colour: str = INK

    @property
    def leading(self) -> float:
        return self.size * 0.49


@dataclass(frozen=True, slots=True)
class WrappedText:
    """Wrapped lines, and what it takes to draw them."""

    lines: tuple[str, ...]
    width: float
    style: Style
    families: tuple[str, ...]
    direction: str | None  # None unless it needs shaping.

    @property
    def height(self) -> float:
        return len(self.lines) * self.style.leading


class Typesetter(FPDF):
    """An FPDF document that wraps text before it draws it, so that callers can measure it first.

    `wrap` chooses fonts and breaks lines, and `row` draws the result. `has_code_points` says whether any
    character had to be written as a code point.
    """

    def __init__(self, footer: str) -> None:
        super().__init__(format="A4")
        self._footer_text = footer
        self._families: dict[Path, str] = {}
        self.has_code_points = False
        self.core_fonts_encoding = WESTERN_ENCODING
        self.c_margin = 0
        self.alias_nb_pages(_PAGE_COUNT)
        self.set_margins(LEFT, TOP)
        self.set_auto_page_break(False)
        self.add_page()

    def footer(self) -> None:
        self.rule(BOTTOM + 5)
        self._select_font(Style(7, colour=MUTED), ("helvetica",), None)
        self.set_xy(LEFT, BOTTOM + 6)
        self.cell(WIDTH - 16, 5, self._footer_text)
        self.cell(16, 5, f"Page {self.page} of {_PAGE_COUNT}")

    def wrap(self, text: str, width: float, style: Style) -> WrappedText:
        """Chooses fonts for a text, escapes what they cannot draw, and breaks it into lines."""
        choice = fonts.choose_fonts(text)
        built_in = "courier" if isinstance(text, Code) else "helvetica"
        return self._wrap_escaped(escape_invisible(text, choice.can_draw), choice, built_in, width, style)

    def wrap_names(self, names: Sequence[str], ending: str, width: float, style: Style) -> WrappedText:
        """The same for names in quotes, with commas between them and a few words after them."""
        choice = fonts.choose_fonts(f'"{", ".join(names)}{ending}')
        quoted = ", ".join(quote(name, choice.can_draw) for name in names)
        return self._wrap_escaped(quoted + ending, choice, "helvetica", width, style)

    def measure(self, text: WrappedText) -> float:
        """Returns the width of the text's last line."""
        self._select_font(text.style, text.families, text.direction)
        return self.get_string_width(text.lines[-1])

    def _wrap_escaped(
        self, escaped: str, choice: fonts.FontChoice, built_in: str, width: float, style: Style
    ) -> WrappedText:
        self.has_code_points |= "[U+" in escaped
        families = tuple(map(self._register_font, choice.files)) or (built_in,)
        direction = _direction(escaped) if any(map(fonts.needs_shaping, escaped)) else None
        self._select_font(style, families, direction)
        return WrappedText(tuple(self._break_lines(escaped, width)), width, style, families, direction)

    def row(self, cells: Sequence[tuple[float, WrappedText]]) -> None:
        """Draws texts side by side from the current height. One too tall for a page goes on over the next."""
        leading = max(text.style.leading for _, text in cells)
        done, total = 0, max(len(text.lines) for _, text in cells)
        while done < total:
            self.ensure_room(leading)
            top, fitting = self.y, min(max(int((BOTTOM - self.y) / leading), 1), total - done)
            for left, text in cells:  # Cell by cell, so that copied text is in reading order.
                self._select_font(text.style, text.families, text.direction)
                align = "R" if text.direction == "rtl" and len(text.lines) > 1 else "L"
                for number, line in enumerate(text.lines[done : done + fitting]):
                    self.set_xy(left, top + number * leading)
                    self.cell(text.width, leading, line, align=align)
                    # fpdf2 can leave a fallback font selected, which would garble the next line.
                    self.current_font_is_set_on_page = False
            self.set_y(top + fitting * leading)
            done += fitting

    def label(self, left: float, top: float, width: float, text: str, style: Style, align: str = "C") -> None:
        """Draws one line of the certificate's own words, leaving the current height as it is."""
        before = self.y
        self._select_font(style, ("helvetica",), None)
        self.set_xy(left, top)
        self.cell(width, style.leading, text, align=align)
        self.set_y(before)

    def ensure_room(self, height: float) -> bool:
        """Starts a new page unless this height fits on the current one. Returns whether it did."""
        if self.y + height <= BOTTOM:
            return False
        self.add_page()
        return True

    def rule(self, top: float, colour: str = RULE, thickness: float = 0.2) -> None:
        """Draws a horizontal line across the page."""
        with self.local_context(draw_color=colour, line_width=thickness):
            self.line(LEFT, top, LEFT + WIDTH, top)

    def _register_font(self, file: Path) -> str:
        if file not in self._families:
            self._families[file] = f"system{len(self._families)}"
            self.add_font(self._families[file], fname=file)
        return self._families[file]

    def _select_font(self, style: Style, families: tuple[str, ...], direction: str | None) -> None:
        self.set_font(families[0], "B" if style.bold and families[0] == "helvetica" else "", style.size)
        self.set_fallback_fonts(families[1:])
        self.set_text_shaping(direction is not None, direction=direction)
        self.set_text_color(style.colour)

    def _break_lines(self, text: str, width: float) -> Iterator[str]:
        line, used = "", 0.0
        space = self.get_string_width(" ")
        for word in text.split(" "):
            length = self.get_string_width(word)
            if line and used + space + length <= width:
                line, used = f"{line} {word}", used + space + length
                continue
            if line:
                yield line
            line, used = word, length
            if length > width:
                line, used = "", 0.0
                for unit in _UNIT.findall(word):
                    length = self.get_string_width(unit)
                    if used + length > width and not unicodedata.category(unit[0]).startswith("M"):
                        yield line
                        line, used = "", 0.0
                    line, used = line + unit, used + length
        yield line


def _direction(text: str) -> str:
    """Returns the direction of the text's first letter that has one, as a browser decides it."""
    strong = (kind for kind in map(unicodedata.bidirectional, text) if kind in ("L", "R", "AL"))
    return "ltr" if next(strong, "L") == "L" else "rtl"
