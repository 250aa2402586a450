from xml.sax.saxutils import escape

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpod.errors import Refusal
from cpod.salesforce import xmlbody

seeded = settings(derandomize=True, deadline=None, max_examples=60)
TEXT = st.text(st.characters(min_codepoint=0x20, exclude_categories=["Cs", "Cn"]))
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]


@seeded
@given(st.lists(TEXT, max_size=5), st.sampled_from(ENCODINGS), st.integers(1, 40))
def test_children_are_the_same_however_the_bytes_arrive(values, encoding, size):
    rows = "".join(f"<r>{escape(value)}</r>" for value in values)
    body = f'<?xml version="1.0"?><!-- <!DOCTYPE --><a>{rows}</a>'.encode(encoding)
    parser = xmlbody.PullParser()
    pulled = [row for at in range(0, len(body), size) for row in parser.feed(body[at : at + size])]
    assert [xmlbody.text_of(row) for row in pulled + parser.close()] == values
    assert len(parser.root) <= 1
    assert [xmlbody.text_of(row) for row in xmlbody.parse(xmlbody.dump(xmlbody.parse(body)))] == values


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    ("body", "code"),
    [
        ('<!DOCTYPE a [<!ENTITY e "secret">]><a>&e;</a>', "XML_PARSER_ERROR"),
        ("<?x y?><!-- c --> <!DOCTYPE a><a/>", "XML_PARSER_ERROR"),
        ("<a>&secret;</a>", "XML_PARSER_ERROR"),
        ("<a><secret></a>", "XML_PARSER_ERROR"),
        ("<a/><secret/>", "XML_PARSER_ERROR"),
        ("", "XML_PARSER_ERROR"),
        ('<?xml version="1.0" encoding="ISO-8859-1"?><a/>', "CPOD_UNSUPPORTED_ENCODING"),
        pytest.param("<a>" * 65 + "</a>" * 65, "CPOD_TOO_LARGE", id="deep"),
        pytest.param(" " * 200_000 + "<a/>", "CPOD_TOO_LARGE", id="late"),
    ],
)
def test_refusals_do_not_quote_the_body(body, code, encoding):
    with pytest.raises(Refusal) as refused:
        xmlbody.parse(body.encode(encoding))
    assert refused.value.code == code
    assert "secret" not in refused.value.message


def test_the_size_limit_applies_to_each_child_of_a_pulled_document():
    parser = xmlbody.PullParser(max_bytes=1000)
    assert len(list(parser.feed(b"<a>" + b"<r>small</r>" * 20_000))) == 20_000
    with pytest.raises(Refusal, match="larger than 1,000"):
        list(parser.feed(b"<r>" + b"x" * 200_000))
