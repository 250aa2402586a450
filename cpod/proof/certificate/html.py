"""Renders a certificate as one HTML file that runs nothing and fetches nothing."""

from importlib.resources import files

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from cpod.proof.certificate.layout import GENERATOR, TILE_WORDS, Certificate
from cpod.proof.code_points import NOTATION, escape_invisible, is_western, quote


class _Name(str):
    """Text from the proof that follows a sentence of the verdict, and so needs quotes."""


def render_html(certificate: Certificate) -> bytes:
    escaped_texts: list[str] = []
    # The reader's machine may have no font for these, so the page ends with their code points.
    non_western: dict[str, str] = {}

    def finalize_value(value: object) -> object:
        if not isinstance(value, str) or isinstance(value, Markup):
            return value
        escaped = quote(value) if isinstance(value, _Name) else escape_invisible(value)
        if "[U+" in escaped:
            escaped_texts.append(value)
        if not all(map(is_western, value)):
            non_western[value] = escape_invisible(value, is_western)
        return escaped

    # `finalize` sees every value that the template prints, so no invisible character gets past.
    environment = Environment(
        autoescape=True,
        finalize=finalize_value,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    # The template tells blocks apart by the names of their classes in layout.py.
    environment.filters["kind"] = lambda value: type(value).__name__
    environment.filters["name"] = _Name
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    return template.render(
        certificate=certificate,
        generator=GENERATOR,
        words=TILE_WORDS,
        escaped_texts=escaped_texts,
        non_western=non_western,
        notation=NOTATION,
    ).encode()
