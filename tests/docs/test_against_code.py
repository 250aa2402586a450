"""The docs that can be checked against the code."""

import re

import pytest

from cpod.salesforce.routes import ROUTES, find_route, page
from tests.support.paths import ROOT

DATA = "/services/data/v59.0"


def test_the_routes_page_is_current():
    text = (ROOT / "docs/reference/routes.md").read_text()
    assert text == page.with_fresh_tables(text), (
        "Run: python -m cpod.salesforce.routes.page docs/reference/routes.md"
    )
    assert len(re.findall(r"^\| (?:GET|POST|PUT|PATCH|DELETE)\b", text, re.MULTILINE)) == len(ROUTES)


@pytest.mark.parametrize(
    ("method", "path"),
    [
        ("POST", "/services/apexrest/pay"),
        ("GET", f"{DATA}/tooling/executeAnonymous"),
        ("POST", f"{DATA}/actions/custom/flow/F"),
        ("POST", f"{DATA}/process/approvals"),
        ("POST", f"{DATA}/analytics/reports/00O000000000001"),
        ("POST", f"{DATA}/chatter/feed-elements"),
        ("POST", f"{DATA}/tooling/sobjects/ApexExecutionOverlayAction"),
        ("GET", f"{DATA}/search/suggestions"),
        ("POST", "/services/auth/headless/init/registration"),
        ("POST", "/services/async/59.0/job/750000000000001/spec"),
    ],
)
def test_what_the_page_calls_refused_has_no_route(method, path):
    assert find_route(method, path) is None


def test_every_refusal_is_documented():
    source = "".join(file.read_text() for file in (ROOT / "cpod").rglob("*.py"))
    docs = "".join(file.read_text() for file in (ROOT / "docs").rglob("*.md"))
    codes = set(re.findall(r'Refusal\(\s*"CPOD_(\w+)"', source))
    only_logged = {"UNREADABLE", "UNSEALED"}
    assert "ROUTE_REFUSED" in codes
    assert {code for code in codes - only_logged if not re.search(f"`(CPOD_)?{code}`", docs)} == set()
