import pytest

from tests.system.faults.harness import Run
from tests.system.faults.planted import BUGS
from tests.system.faults.schedule import HOME_LOSS, KINDS
from tests.system.faults.topology import TOPOLOGIES, built


@pytest.mark.timeout(400)
def test_nothing_is_lost_leaked_or_resurrected_and_each_planted_bug_is_caught(tmp_path, subtests):
    """One test, so that all five runs share a deployment wherever tests are spread over processes."""
    with built(tmp_path, TOPOLOGIES["custodians-postgres"], revocations=1, upkeep_seconds=0) as site:
        with subtests.test("no bug"):
            report = Run(site, seed=1, faults=len(KINDS)).perform()
            assert report.is_clean, str(report)
        for bug, fault in (
            ("fail-open", "stall quorum"),
            ("no-puncture", "stall upstream"),
            ("kept-key", "stall upstream"),
            ("off-by-one", "stall upstream"),
        ):
            with subtests.test(bug):
                report = Run(site, seed=1, faults=50, bug=bug, kinds=[fault]).perform()
                assert [name for name, found in report.findings.items() if found] == [BUGS[bug].verdict], str(
                    report
                )
                assert not report.is_clean


@pytest.mark.timeout(400)
def test_a_lost_home_shows_that_a_kit_was_not_sent(tmp_path):
    with built(tmp_path, TOPOLOGIES["openbao-sqlite"], revocations=0, upkeep_seconds=0) as site:
        report = Run(site, seed=1, faults=50, bug="unsent-kit", kinds=[HOME_LOSS]).perform()
        assert [name for name, found in report.findings.items() if found] == ["lost"], str(report)
