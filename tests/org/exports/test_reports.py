import json

import pytest

from tests.files.test_reports import as_csv, as_xls


@pytest.mark.parametrize(("form", "name"), [(as_csv, "report1.csv"), (as_xls, "report1.xls")])
@pytest.mark.parametrize(("heading", "options"), [("Bill: ID", []), ("Facture", ["--id-column", "facture"])])
def test_a_customer_gets_its_rows_of_a_report(site, form, name, heading, options):
    rows = [["Parent Bill ID", heading, "Card"], ["{id2}", "{id1}", "{card1}"], ["{id1}", "{id2}", "{card2}"]]
    rows.append(["{id1}", "{id5}", "{card1}"])  # A copy.
    source, out = site.save(form(rows), name, "iso-8859-1"), site.folder / "out.csv"
    run = site.cpod("decrypt", source, "--out", out, "--customer", "acme", "--json", *options)
    assert site.rows(out.read_bytes()) == [
        rows[0],
        [site.fill("{id2}"), site.fill("{id1}"), "4111111111111111"],
    ]
    assert json.loads(run.stdout)["doubtful"] == 1


def test_an_erasure_takes_only_the_objects_own_column(site):
    source = site.save(as_csv([["Parent Bill ID", "Bill: ID"], ["{id2}", "{id1}"], ["{id3}", ""]]))
    run = site.cpod("erase", "Bill__c", "--file", source, "--dry-run", "--no-org", "--json")
    assert json.loads(run.stdout)["records"] == [site.fill("{id1}")]
    assert "Left out 1 row" in run.stderr
