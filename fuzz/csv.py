"""An upload that is accepted has the cells that the standard library sees, and sealing moves no other."""

import csv
import io

from cpod.errors import Refusal
from cpod.salesforce.bulk.csvfile import NULL, CsvReader, CsvSplitter, read_header

DELIMITERS = ",`^|;\t"


def seeds():
    """The first two bytes choose the delimiter and the size of a block."""
    return [
        b'\x00\x03Name,Secret\r\n"a,""b""",1\r\n\r\n#N/A,"x\ny"\r\n',
        b'\x03\x10\xef\xbb\xbf"Secret"|Contact:Who.Email\n1|a@b\n""|#N/A',
        b"\x05\x01Secret\n\xc3\xa9\n\n2\n",
        b'\x00\x20Secret\n"1"\n',
        b"\x00\x20A,B\n\n1,2\n\n",
    ]


def check(data):
    if len(data) < 2:
        return
    delimiter, size, upload = DELIMITERS[data[0] % len(DELIMITERS)], data[1] + 1, data[2:]
    sealed = _sealed(upload, delimiter, size)
    assert sealed == _sealed(upload, delimiter, len(upload) + 1), "The size of a block changed the result."
    if sealed is None:
        return
    header, *rows = _rows(upload, delimiter)
    if "Secret" not in header and "secret" not in sealed.decode().lower():
        assert sealed == upload
    expected = [
        ["TOKEN" if name == "Secret" and cell not in ("", NULL) else cell for name, cell in pairs]
        for pairs in (zip(header, row, strict=True) for row in rows)
    ]
    assert _rows(sealed, delimiter) == [header, *expected]


def _sealed(upload, delimiter, size):
    """With TOKEN for each value of the column Secret. None if the upload is refused."""
    header = next(CsvSplitter(delimiter).split_rows(upload, is_last=True), b"")
    pieces, starts = [header], range(len(header), len(upload) + 1, size)
    try:
        reader = CsvReader(read_header(header, delimiter), delimiter, {"secret"})
        for start in starts:
            records = list(reader.read(upload[start : start + size], is_last=start == starts[-1]))
            for record in records:
                if isinstance(record.fields.get("Secret"), str):
                    record.fields["Secret"] = "TOKEN"
            pieces.append(reader.write(records))
    except Refusal:
        return None
    return b"".join([*pieces, reader.end()])


def _rows(upload, delimiter):
    text = io.StringIO(upload.decode("utf-8-sig"), newline="")
    return [row for row in csv.reader(text, delimiter=delimiter, strict=True) if row]
