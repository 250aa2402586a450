"""Renders a certificate as one HTML file that runs nothing and fetches nothing."""

from importlib.resources import files

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from cpod.proof.certificate.code_points import NOTATION, escape_invisible, is_western
from cpod.proof.certificate.layout import GENERATOR, TILE_WORDS, Certificate


def render_html(certificate: Certificate) -> bytes:
    respelled: list[str] = []
    # The reader's machine may have no font for these, so the page ends with their code points.
    foreign: dict[str, str] = {}

    def shown(value: object) -> object:
        if not isinstance(value, str) or isinstance(value, Markup):
            return value
        spelled = escape_invisible(value)
        if spelled != value:
            respelled.append(value)
        if not all(map(is_western, value)):
            foreign[value] = escape_invisible(value, is_western)
        return spelled

    # `finalize` sees every value that the template prints, so none can miss being spelled.
    environment = Environment(
        autoescape=True, finalize=shown, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["kind"] = lambda value: type(value).__name__
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    return template.render(
        certificate=certificate,
        generator=GENERATOR,
        words=TILE_WORDS,
        respelled=respelled,
        foreign=foreign,
        notation=NOTATION,
    ).encode()
