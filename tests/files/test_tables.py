import csv
import io
import random
import stat
import zipfile

import pytest

from cpod.errors import CpodError
from cpod.files import csvfile
from cpod.files.idfile import read_ids
from cpod.files.spreadsheet import write_csv
from cpod.org.exports import files as export_files
from cpod.org.exports.files import open_export

ONE, TWO = "003000000000001AAA", "003000000000002"
TABLE = f'Id,Name\n{ONE},Zoë\n{TWO},"Bo, Jr"\n'
ROWS = [["Id", "Name"], [ONE, "Zoë"], [TWO, "Bo, Jr"]]
SEMICOLONS = f"Id;Name\n{ONE};Zoë\n{TWO};Bo, Jr\n"
SAVED = {
    **{name: TABLE.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "two marks": ("\ufeff" + TABLE).encode("utf-8-sig"),
    "crlf": TABLE.replace("\n", "\r\n").encode(),
    "cr": TABLE.replace("\n", "\r").encode(),
    "semicolons": SEMICOLONS.encode(),
    "tabs": SEMICOLONS.replace(";", "\t").encode("utf-16"),
    "sep line": f"sep=;\n{SEMICOLONS}".encode(),
    "title": f"Contacts to hand over,\n\n{TABLE}".encode(),
    "notes": f"# Exported on Monday\n# By: Ann\n{TABLE}".encode(),
    "blank rows": f"\n{TABLE},\n\n\x1a".encode(),
}


def rows_of(path, encoding=None):
    with open_export(path, encoding) as export:
        return [row.cells for table in export.tables for row in table.rows()]


def saved(folder, data):
    (folder / "file").write_bytes(data)
    return folder / "file"


def zipped(*members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(data := io.BytesIO(), "w", method) as archive:
        for name, text in members:
            archive.writestr(name, text)
    return data.getvalue()


@pytest.mark.parametrize("form", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, form):
    assert rows_of(saved(tmp_path, SAVED[form])) == ROWS
    assert read_ids(tmp_path / "file") == [ONE, TWO]
    assert rows_of(saved(tmp_path, zipped(("a.CSV", SAVED[form]), ("__MACOSX/._a.csv", "\0")))) == ROWS


def test_a_code_page_is_noticed_late_in_a_file_or_can_be_named(tmp_path, monkeypatch):
    monkeypatch.setattr(export_files, "_CHUNK_BYTES", 5)
    for encoding in ("cp1252", "utf-8"):
        assert rows_of(saved(tmp_path, TABLE.encode(encoding))) == ROWS
    assert rows_of(saved(tmp_path, "Name\n東京\n".encode("cp932")), "cp932") == [["Name"], ["東京"]]


@pytest.mark.parametrize("encoding", ["cp1251", "gbk", "cp932"])
def test_an_id_list_may_have_names_in_any_code_page(tmp_path, encoding):
    assert read_ids(saved(tmp_path, TABLE.replace("Zoë", "Наталья").encode(encoding))) == [ONE, TWO]


def test_data_is_never_taken_for_a_title(tmp_path):
    assert len(rows_of(saved(tmp_path, b"Name,Country\nAnn,\nBo,ID\n"))) == 3
    with pytest.raises(CpodError, match=":2: expected 1 columns"):
        read_ids(saved(tmp_path, f"{ONE}\nId,Name\n{TWO},Bo\n".encode()))


def test_an_id_that_a_spreadsheet_rounded_is_named_as_such(tmp_path):
    with pytest.raises(CpodError, match=r":2: .* made a number of it"):
        read_ids(saved(tmp_path, b"Id\n1.00000E+12\n"))


def link():
    member = zipfile.ZipInfo("a.csv")
    member.external_attr = stat.S_IFLNK << 16
    return member


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"Id,Name\nsecret\n", ":2: expected 2 columns"),
        (b'Id,Name\n1,"a\nb"\n2,secret,3\n', ":4: expected 2 columns"),
        (b'Id,Name\n1,"secret\n2,b\n', ":2: this is not valid CSV"),
        ("Name\nZoë secret".encode() + b"\xff", "--encoding"),
        ("Name\nНаталья secret".encode("cp1251"), "unknown code page. .* --encoding"),
        ("Name\n김민준 secret".encode("cp949"), "--encoding"),
        (b"Name\nsecret\0\n", ":2: this is not text"),
        (b"Name\n" + b"secret" * 200, "longer than the limit"),
        (b'Name\n"' + b"secret\n" * 200, "longer than the limit"),
        (b"\xd0\xcf\x11\xe0", "workbook"),
        (zipped(("[Content_Types].xml", "")), "workbook"),
        (zipped(("a.txt", "")), "no .csv"),
        (zipped(("a.csv", TABLE))[:-30], "damaged"),
        (zipped(("a.csv", TABLE), method=zipfile.ZIP_STORED).replace(b"Bo", b"Al"), "damaged"),
        (zipped(("a.csv", TABLE), ("A.csv", TABLE)), "twice"),
        (zipped(("a.csv", TABLE), method=zipfile.ZIP_BZIP2), "deflate"),
        (zipped((link(), "b.csv")), "link"),
        (zipped(*((f"{number}.csv", "") for number in range(4))), "3 files"),
        (zipped(("a.csv", "\n" * 2_000_000)), "would unpack"),
        *(
            (zipped((name, TABLE)), "plain relative name")
            for name in ("../a.csv", "a/..\\a.csv", "/a.csv", "C:a.csv", "a\n.csv", "a" * 252 + ".csv")
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_export_is_refused_with_its_cause(tmp_path, monkeypatch, data, cause):
    monkeypatch.setattr(csvfile, "MAX_ROW_CHARACTERS", 1000)
    monkeypatch.setattr(export_files, "MAX_MEMBERS", 3)
    monkeypatch.setattr(export_files, "RATIO_FROM_BYTES", 1000)
    with pytest.raises(CpodError, match=cause) as raised:
        rows_of(saved(tmp_path, data))
    assert "secret" not in str(raised.value)


def test_a_zips_list_of_files_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(export_files, "MAX_DIRECTORY_BYTES", 100)
    with pytest.raises(CpodError, match="list of files"):
        rows_of(saved(tmp_path, zipped(("a" * 100 + ".csv", TABLE))))


def test_any_damage_to_a_zip_gives_a_clear_error_or_the_same_rows(tmp_path):
    whole, chance = zipped(("a.csv", TABLE)), random.Random(1)
    for _ in range(600):
        data = bytearray(whole)
        data[chance.randrange(4, len(data))] = chance.randrange(256)
        try:
            assert rows_of(saved(tmp_path, data)) == ROWS
        except CpodError:
            continue


def test_any_table_survives_any_delimiter():
    chance = random.Random(1)
    for _ in range(300):
        rows = [["Id", "B"]] + [["x" + "".join(chance.choices('a,;|\t"\r\n é', k=5))] * 2 for _ in range(3)]
        csv.writer(text := io.StringIO(newline=""), delimiter=chance.choice(",;\t|")).writerows(rows)
        text.seek(0)
        assert [row.cells for row in csvfile.read_rows(text, "file")] == rows


def test_reports_hold_no_formula():
    formulas = ["=1", "+1", "-A1", "@a", " =1", "\ta", "\r=1", "＝1", "-1+1"]
    write_csv(file := io.StringIO(newline=""), ["=h"], [formulas, [-5, None, "a;=1"]])
    file.seek(0)
    assert list(csv.reader(file)) == [["'=h"], [f"'{cell}" for cell in formulas], ["-5", "", "a;=1"]]
    assert '"a;=1"' in file.getvalue()
