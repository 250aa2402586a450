"""Renders a certificate as A4 pages. Lengths are in millimetres."""

from collections.abc import Sequence
from itertools import accumulate
from typing import assert_never

from cpod.proof.certificate.layout import (
    GENERATOR,
    TILE_WORDS,
    Block,
    Certificate,
    Fields,
    Items,
    Paragraph,
    Picture,
    Table,
    Timeline,
)
from cpod.proof.certificate.pdf_verdict import draw_lines, draw_verdict
from cpod.proof.certificate.typesetter import INK, LEFT, MUTED, RULE, WIDTH, Style, Typesetter, WrappedText
from cpod.proof.code_points import NOTATION

_NAVY, _AMBER, _WHITE = "#1f3a5f", "#8a5a00", "#ffffff"
_BODY, _LABEL, _CELL, _HEADING = Style(), Style(colour=MUTED), Style(8.5), Style(8, True, MUTED)
_GAP, _PADDING = 2.5, 1.0
_KEPT_TOGETHER = 60  # A taller row may break across pages.


def render_pdf(certificate: Certificate, proof_json: bytes) -> bytes:
    """Returns the certificate as a PDF, with proof.json attached to it."""
    page = Typesetter(certificate.footer)
    page.set_title(certificate.title)
    page.set_creator(GENERATOR)
    page.set_lang("en")
    page.embed_file(bytes=proof_json, basename="proof.json", mime_type="application/json", compress=True)
    page.row([(LEFT, page.wrap(certificate.title, WIDTH, Style(20, True, _NAVY)))])
    page.row([(LEFT, page.wrap(certificate.subtitle, WIDTH, _LABEL))])
    draw_verdict(page, certificate)
    for heading, lines in certificate.parts.items():
        _draw_heading(page, heading, 10)
        draw_lines(page, lines)
    for section in certificate.sections:
        first = section.blocks[0]
        _draw_heading(page, section.title, _picture_height(first) if isinstance(first, Picture) else 24)
        for block in section.blocks:
            _draw_block(page, block)
    if page.has_code_points:
        _draw_block(page, Paragraph(NOTATION))
    return bytes(page.output())


def _draw_heading(page: Typesetter, title: str, room_below: float) -> None:
    page.ln(3.5)
    page.ensure_room(12 + room_below)
    page.start_section(title)
    page.row([(LEFT, page.wrap(title, WIDTH, Style(12, True, _NAVY)))])
    page.rule(page.y + 0.3, _NAVY, 0.35)
    page.ln(2)


def _draw_block(page: Typesetter, block: Block) -> None:
    match block:
        case Paragraph():
            _draw_row(page, _wrap_cells(page, [block.text], [100], [_BODY]), ruled=False)
        case Fields():
            for row in block.rows:
                _draw_row(page, _wrap_cells(page, row, [24, 76], [_LABEL, _BODY]))
        case Items():
            for number, text in enumerate(block.texts, 1):
                _draw_row(
                    page, _wrap_cells(page, [f"{number}.", text], [4.5, 95.5], [_LABEL, _BODY]), ruled=False
                )
        case Table():
            _draw_table(page, block)
        case Timeline():
            _draw_timeline(page, block)
        case Picture():
            _draw_picture(page, block)
        case _:
            assert_never(block)
    page.ln(1.5)


def _wrap_cells(
    page: Typesetter, texts: Sequence[str], percentages: Sequence[float], styles: Sequence[Style]
) -> list[tuple[float, WrappedText]]:
    """Wraps each text to its column, and returns it with the column's left edge."""
    widths = [WIDTH * percentage / 100 for percentage in percentages]
    columns = zip(accumulate(widths, initial=LEFT), widths, texts, styles, strict=False)
    return [(left, page.wrap(text, width - _GAP, style)) for left, width, text, style in columns]


def _row_height(cells: list[tuple[float, WrappedText]]) -> float:
    return min(max(text.height for _, text in cells), _KEPT_TOGETHER) + 2 * _PADDING


def _draw_row(
    page: Typesetter, cells: list[tuple[float, WrappedText]], ruled: bool = True, room: float = 0
) -> None:
    page.ensure_room(_row_height(cells) + room)
    page.ln(_PADDING + room)
    page.row(cells)
    page.ln(_PADDING)
    if ruled:
        page.rule(page.y)


def _draw_table(page: Typesetter, table: Table) -> None:
    """Draws a table, repeating its heading on each page. A form is kept on one page."""
    widths = list(table.columns.values())
    heading = _wrap_cells(page, list(table.columns), widths, [_HEADING] * len(widths))
    room = 3 if table.to_fill_in else 0
    page.ln(room)
    rows = [_wrap_cells(page, row, widths, [_CELL] * len(widths)) for row in table.rows]
    page.ensure_room(
        _row_height(heading) + sum(_row_height(row) + room for row in rows[: None if table.to_fill_in else 2])
    )
    _draw_row(page, heading)
    for row in rows:
        if page.ensure_room(_row_height(row) + room):
            _draw_row(page, heading)
        top = page.y
        _draw_row(page, row, room=room)
        if table.to_fill_in:
            with page.local_context(draw_color=RULE):
                for left, _ in row[1:]:
                    page.line(left - 1.5, top, left - 1.5, page.y)


def _draw_timeline(page: Typesetter, timeline: Timeline) -> None:
    axis, above = LEFT + WIDTH * 0.24 + 1, None
    for when, what in timeline.events:
        cells = _wrap_cells(page, [when, "", what], [25, 3, 72], [_LABEL, _BODY, _BODY])
        if page.ensure_room(_row_height(cells)):
            above = None
        middle = page.y + _PADDING + _BODY.leading / 2
        with page.local_context(draw_color=RULE, fill_color=_NAVY, line_width=0.5):
            if above:
                page.line(axis, above + 1, axis, middle)
            page.circle(axis, middle, 1, "F")
        above = middle
        _draw_row(page, cells, ruled=False)


def _tile_height(picture: Picture) -> float:
    return 13 if picture.has_room_for_words else 7


def _picture_height(picture: Picture) -> float:
    return 26 + -(-len(picture.tiles) // picture.per_row) * (_tile_height(picture) + 2)


def _draw_picture(page: Typesetter, picture: Picture) -> None:
    page.ensure_room(_picture_height(picture))
    _draw_row(page, _wrap_cells(page, [picture.title], [100], [Style(bold=True)]), ruled=False)
    gap = 3 if picture.has_room_for_words else 1.6
    step, height = (WIDTH + gap) / picture.per_row, _tile_height(picture)
    top = page.y
    for position, (number, destroyed) in enumerate(picture.tiles):
        row, column = divmod(position, picture.per_row)
        left = LEFT + column * step
        top = page.y + 1 + row * (height + 2) + (5 if row > (picture.threshold - 1) // picture.per_row else 0)
        colour = _WHITE if destroyed else _AMBER
        with page.local_context(fill_color=_NAVY, draw_color=_AMBER, line_width=0.35):
            page.set_dash_pattern(dash=1, gap=0.7)
            page.rect(left, top, step - gap, height, "F" if destroyed else "D")
        if picture.has_room_for_words:
            page.label(left, top + 2, step - gap, f"Fragment {number}", Style(9, True, colour))
            page.label(left, top + 7, step - gap, TILE_WORDS[destroyed], Style(8, colour=colour))
        else:
            page.label(left, top + 1.7, step - gap, str(number), Style(7.5, True, colour))
        if position + 1 == picture.threshold:
            _draw_threshold(page, picture.threshold_label, left + step - gap / 2, top, height)
    page.set_y(top + height + 6.5)
    _draw_row(page, _wrap_cells(page, [picture.caption], [100], [_BODY]), ruled=False)


def _draw_threshold(page: Typesetter, label: str, across: float, top: float, height: float) -> None:
    with page.local_context(draw_color=INK, line_width=0.6):
        page.line(across, top - 1, across, top + height + 5)
    left, align = (across - 82, "R") if across > LEFT + WIDTH / 2 else (across + 2, "L")
    page.label(left, top + height + 1.4, 80, label, Style(8, True), align)
