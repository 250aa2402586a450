import lxml.html
import pytest

from cpod.proof.certificate import write_certificates
from cpod.proof.disclosures import Export, Migration, Release
from cpod.proof.report import verdict_json, verdict_text
from cpod.proof.verifier import verify
from tests.proof.history import History, scan, transfer, trust

UNCHECKED = "was not clean: not every record and field was checked"


def verdict_on(*statements):
    history = History()
    history.disclose(*statements)
    return verify(history.proof().to_json(), trust())


def page_of(verdict, folder):
    html, _ = write_certificates(verdict.proof, verdict, trust(), folder)
    return lxml.html.parse(html).getroot()


def words(text):
    return " ".join(text.split())


@pytest.mark.parametrize(
    ("scans", "status", "colour", "finding"),
    [
        ([], "unscanned", "amber", "No up-to-date scan"),
        ([scan()], "clean", "green", "on 2026-01-07, found no unencrypted value"),
        ([scan(), scan(clear=3, damaged=1)], "unclean", "amber", "6 values unencrypted, 2 values damaged"),
        ([scan(complete=False)], "unclean", "amber", UNCHECKED),
        ([scan(("Email",))], "unclean", "amber", UNCHECKED),
        ([scan(forbidden=1), scan()], "clean", "green", "unencrypted at an earlier time"),
    ],
)
def test_the_verdict_says_what_scans_found(scans, status, colour, finding, tmp_path):
    verdict = verdict_on(*scans)
    assert (verdict_json(verdict)["cover"], verdict_json(verdict)["colour"]) == (status, colour)
    assert finding in words(verdict_text(verdict).partition("\nChecks\n")[0])
    page = page_of(verdict, tmp_path)
    [box] = page.find_class("verdict")
    assert colour in box.classes and finding in words(page.text_content())
    assert (finding in words(box.text_content())) == (colour == "amber")


def test_values_that_were_in_the_clear_add_up(tmp_path):
    moved = [transfer(Migration, 1000), transfer(Migration, 200), transfer(Release, 7), transfer(Export, 1)]
    verdict = verdict_on(*moved, scan())
    report = verdict_json(verdict)
    assert [report[key]["Contact.Email"] for key in ("migrated", "released", "exported")] == [1200, 7, 1]
    printed, page = words(verdict_text(verdict)), words(" ".join(page_of(verdict, tmp_path).itertext()))
    assert "before being encrypted 1,200 values:" in printed and "Contact.Email 1,200 7 1" in page
    for text in (printed, page):
        assert "wrote 7 values back" in text and "decrypted up to 1 value into files" in text
