"""Renders a certificate as one HTML file that runs nothing and fetches nothing."""

from importlib.resources import files

from jinja2 import Environment, StrictUndefined

from cpod.proof.certificate.layout import GENERATOR, TILE_WORDS, Certificate, Code
from cpod.proof.certificate.spelling import NOTATION, spell


def render_html(certificate: Certificate) -> bytes:
    respelled: list[str] = []

    def shown(value: object) -> object:
        if type(value) in (str, Code) and (spelled := spell(str(value))) != value:
            respelled.append(spelled)
            return spelled
        return value

    # `finalize` sees every value that the template prints, so none can miss being spelled.
    environment = Environment(
        autoescape=True, finalize=shown, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["kind"] = lambda value: type(value).__name__
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    return template.render(
        certificate=certificate, generator=GENERATOR, words=TILE_WORDS, respelled=respelled, notation=NOTATION
    ).encode()
