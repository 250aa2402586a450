"""The upload readers, against the standard library's writers."""

import csv
import io
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpod.errors import Refusal
from cpod.salesforce.bulk.csvfile import MAX_ROW_BYTES, CsvReader, read_header
from cpod.salesforce.bulk.documents import JsonReader, XmlReader
from cpod.salesforce.bulk.jobs import DELIMITERS

quick = settings(derandomize=True, deadline=None, max_examples=100)
cells = st.text('ab é\0",;|\t^`\r\n', max_size=5)
tables = st.lists(st.tuples(cells, cells), max_size=4)


def reader_for(delimiter=","):
    return CsvReader(read_header(f"A{delimiter}B\n".encode(), delimiter), delimiter, set())


def read_all(reader, data, size):
    blocks = [data[start : start + size] for start in range(0, len(data), size)]
    records = [record for block in blocks for record in reader.read(block, is_last=False)]
    return [*records, *reader.read(b"", is_last=True)]


@quick
@given(tables, st.sampled_from(list(DELIMITERS.values())), st.sampled_from([0, 1]), st.integers(1, 9))
def test_csv_is_read_at_any_cut_and_an_edit_changes_one_cell(table, delimiter, quoting, size):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows(table)
    reader = reader_for(delimiter)
    records = read_all(reader, text.getvalue().encode(), size)
    assert [(record.fields.get("A", ""), record.fields.get("B", "")) for record in records] == table
    assert reader.write(records) + reader.end() == text.getvalue().encode()
    for record in records:
        if "B" in record.fields:
            record.fields["B"] = "token"
    edited = csv.reader(io.StringIO(reader.write(records).decode(), newline=""), delimiter=delimiter)
    assert list(edited) == [[a, b and "token"] for a, b in table]


@quick
@given(st.text('a",\r\n', max_size=12), st.integers(1, 5))
def test_any_csv_that_is_accepted_means_the_same_to_another_parser(text, size):
    try:
        records = read_all(reader_for(), text.encode(), size)
    except Refusal:
        return
    expected = list(filter(None, csv.reader(io.StringIO(text, newline=""), strict=True)))
    assert [[record.fields.get(name, "") for name in "AB"] for record in records] == expected


def test_an_open_quote_is_refused_before_the_upload_ends():
    with pytest.raises(Refusal, match="quote left open"):
        list(reader_for().read(b'a,"' + b"x" * MAX_ROW_BYTES, is_last=False))


@quick
@given(st.lists(st.dictionaries(st.sampled_from("AB"), cells | st.none())), st.sampled_from([None, 1]))
def test_json_is_written_back_as_it_came(table, indent):
    data, reader = json.dumps(table, indent=indent).encode(), JsonReader("Contact")
    records = read_all(reader, data, 7)
    assert [record.fields for record in records] == table
    assert reader.write(records) + reader.end() == data


@pytest.mark.parametrize(
    ("reader", "data"),
    [
        (CsvReader(read_header(b"Lead:Who.Email,Contact:Who.Email", ","), ",", set()), b"ann,\n"),
        (JsonReader("Task"), b'[{"Who":{"attributes":{"type":"Lead"},"Email":"ann"}}]'),
        (
            XmlReader("Task", lambda _: None),
            b'<?xml version="1.0" encoding="UTF-8"?><sObjects><sObject><Who><sObject><type>Lead</type>'
            b"<Email>ann</Email></sObject></Who></sObject></sObjects>",
        ),
    ],
)
def test_a_link_is_read_and_edited_alike_in_every_format(reader, data):
    (record,) = read_all(reader, data, 100)
    assert record.fields == {"Who": {"attributes": {"type": "Lead"}, "Email": "ann"}}
    record.fields["Who"]["Email"] = "token"
    assert reader.write([record]) + reader.end() == data.replace(b"ann", b"token")
