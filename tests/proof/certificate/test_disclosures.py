import html

import pytest

from cpod.proof.certificate import write_certificates
from cpod.proof.coverage import select_scans_to_disclose
from cpod.proof.disclosures import Export, Migration, Release
from cpod.proof.report import verdict_json, verdict_text
from cpod.proof.verifier import verify
from tests.proof.history import History, scan, transfer, trust

UNCLEAN = "destroyed; the last scan was not clean"


def verdict_on(*statements):
    history = History()
    history.disclose(*statements)
    return verify(history.proof().to_json(), trust())


def page_of(verdict, folder):
    write_certificates(verdict.proof, verdict, trust(), folder)
    return html.unescape((folder / "proof.html").read_text())


@pytest.mark.parametrize(
    ("scans", "status", "headline", "finding"),
    [
        ([], "unscanned", "destroyed; the data was not scanned", "NOT SCANNED"),
        ([scan()], "clean", "keys are destroyed<", "on 2026-01-07, found no value in the clear"),
        ([scan(), scan(clear=3, damaged=1)], "unclean", UNCLEAN, "(6 in the clear, 2 damaged)"),
        ([scan(complete=False)], "unclean", UNCLEAN, "did not check every record and field"),
        ([scan(("Email",))], "unclean", UNCLEAN, "did not check every record and field"),
        ([scan(forbidden=1), scan()], "clean", "keys are destroyed<", "An earlier scan found values in the"),
    ],
)
def test_the_verdict_says_what_scans_found(scans, status, headline, finding, tmp_path):
    verdict = verdict_on(*scans)
    assert verdict_json(verdict)["cover"] == status
    assert finding in verdict_text(verdict).split("\n\n")[0]
    page = page_of(verdict, tmp_path)
    assert headline in page and finding in page


def test_values_that_were_in_the_clear_add_up(tmp_path):
    moved = [transfer(Migration, 1000), transfer(Migration, 200), transfer(Release, 7), transfer(Export, 1)]
    verdict = verdict_on(*moved, scan())
    report = verdict_json(verdict)
    assert [report[key]["Contact.Email"] for key in ("migrated", "released", "exported")] == [1200, 7, 1]
    for text in (verdict_text(verdict), page_of(verdict, tmp_path)):
        assert "1,200 values were stored in the clear" in text
        assert "7 values were written back" in text and "Up to 1 value was decrypted" in text


def test_a_proof_keeps_the_worst_scan_and_the_last():
    scans = [scan(clear=count, sealed=at) for at, count in enumerate((0, 2, 9, 9, 1, 0, 0))]
    assert {each.fields[0].sealed for each in select_scans_to_disclose(scans)} == {2, 6}
