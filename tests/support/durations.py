"""`pytest --times=FILE`: the processor time and the elapsed time of each file and test, dearest first.

On a busy machine only processor time says what a test costs. It includes the processes that the test starts.
A shared fixture counts towards the first test that uses it.
"""

import time
from collections import Counter
from contextlib import suppress

import psutil
import pytest


class Durations:
    def __init__(self, file):
        self._file = file
        self._processor, self._elapsed = Counter(), Counter()
        self._slow = set()
        self._used = 0

    def pytest_collection_finish(self):
        self._used = _processor_seconds()

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self, call):
        report = yield
        if call.when == "teardown":
            before, self._used = self._used, _processor_seconds()
            report.processor_seconds = self._used - before  # A worker sends it along with the report.
        return report

    def pytest_runtest_logreport(self, report):
        if not isinstance(report, pytest.SubtestReport):
            self._processor[report.nodeid] += getattr(report, "processor_seconds", 0)
            self._elapsed[report.nodeid] += report.duration
        if "slow" in report.keywords:
            self._slow.add(report.nodeid)

    def pytest_sessionfinish(self, session):
        if not hasattr(session.config, "workerinput"):
            tables = [
                self._table("kind", lambda test: "slow" if test in self._slow else "not slow"),
                self._table("file", lambda test: test.partition("::")[0]),
                self._table("test", lambda test: test),
            ]
            self._file.write_text("\n".join(tables))

    def _table(self, heading, group_of):
        processor, elapsed, tests = Counter(), Counter(), Counter()
        for test, seconds in self._processor.items():
            group = group_of(test)
            processor[group] += seconds
            elapsed[group] += self._elapsed[test]
            tests[group] += 1
        return f"  cpu s elapsed tests {heading}\n" + "".join(
            f"{seconds:7.1f} {elapsed[group]:7.1f} {tests[group]:5} {group:.200}\n"
            for group, seconds in processor.most_common()
        )


def _processor_seconds():
    """Of this process and all that descend from it, running or ended."""
    this = psutil.Process()
    times = this.cpu_times()
    seconds = time.process_time() + times.children_user + times.children_system
    for child in this.children(recursive=True):
        with suppress(psutil.Error):
            seconds += sum(child.cpu_times()[:4])
    return seconds
