"""Draws the verdict at the top of the PDF: its coloured box, and its lines. Lengths are in millimetres."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from cpod.proof.certificate.layout import Certificate
from cpod.proof.certificate.typesetter import BOTTOM, LEFT, MUTED, WIDTH, Style, Typesetter, WrappedText
from cpod.proof.summary import Colour, Line

# The strong and the pale shade of each.
_SHADES = {
    Colour.GREEN: ("#17603a", "#edf7f0"),
    Colour.AMBER: ("#8a5a00", "#fff4dc"),
    Colour.RED: ("#a11d1d", "#fcefef"),
}
_SENTENCE, _BULLET, _NAMES = Style(9.5), Style(9.5, colour=MUTED), Style(9.5, True, "#1f3a5f")
_INDENT, _SPACE, _PADDING = 4.0, 1.2, 3.0


@dataclass(frozen=True, slots=True)
class _Row:
    """One line of print: texts with their left edges, and the space above them."""

    cells: tuple[tuple[float, WrappedText], ...]
    space: float = 0

    @property
    def height(self) -> float:
        return self.space + max(text.height for _, text in self.cells)


def draw_verdict(page: Typesetter, certificate: Certificate) -> None:
    """Draws the box with the status, the headline and the concerns. A long one goes on over the next page."""
    strong, pale = _SHADES[certificate.colour]
    left, width = LEFT + 7, WIDTH - 12
    rows = _split(left, page.wrap(certificate.status, width, Style(15, True, strong)), 0)
    rows += _split(left, page.wrap(certificate.headline, width, Style(10.5, True)), 0.6)
    if certificate.concerns:
        rows += _split(left, page.wrap("Concerns", width, Style(9.5, True, strong)), 2)
        rows += _lay_out(page, certificate.concerns, left, width)
    page.ln(4)
    while rows:
        page.ensure_room(rows[0].height + 2 * _PADDING + 1)
        fitting, height = [], 2 * _PADDING
        while rows and page.y + height + rows[0].height < BOTTOM:
            height += rows[0].height
            fitting.append(rows.pop(0))
        for colour, across in ((pale, WIDTH), (strong, 1.8)):
            with page.local_context(fill_color=colour):
                page.rect(LEFT, page.y, across, height, "F")
        page.ln(_PADDING)
        _draw(page, fitting)
        page.ln(_PADDING)


def draw_lines(page: Typesetter, lines: Iterable[Line]) -> None:
    _draw(page, list(_lay_out(page, lines, LEFT, WIDTH)))


def _draw(page: Typesetter, rows: Iterable[_Row]) -> None:
    for row in rows:
        page.set_y(page.y + row.space)
        page.row(row.cells)


def _lay_out(page: Typesetter, lines: Iterable[Line], left: float, width: float) -> Iterator[_Row]:
    """Yields each line as an item of a list. Its names have a style of their own, and follow if they fit."""
    start, room = left + _INDENT, width - _INDENT
    for line in lines:
        sentence = page.wrap(line.text, room, _SENTENCE)
        rows = _split(start, sentence, 0.8)
        rows[0] = replace(rows[0], cells=((left, page.wrap("•", _INDENT, _BULLET)), *rows[0].cells))
        if line.names:
            names = page.wrap_names(line.shown_names, line.ending, room, _NAMES)
            used = page.measure(sentence) + _SPACE
            if len(names.lines) == 1 and used + page.measure(names) <= room:
                rows[-1] = replace(rows[-1], cells=(*rows[-1].cells, (start + used, names)))
            else:
                rows += _split(start, names, 0)
        yield from rows


def _split(left: float, text: WrappedText, space: float) -> list[_Row]:
    """Makes a row of each of the text's lines, with space above the first."""
    return [
        _Row(((left, replace(text, lines=(line,))),), 0 if number else space)
        for number, line in enumerate(text.lines)
    ]
