"""The counters of this process, from which the metrics are made.

Only the event loop writes those that each request changes, so they are plain numbers with no lock.
"""

from bisect import bisect_left
from collections import Counter, defaultdict
from typing import Any

from structlog.typing import EventDict

BUCKET_BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 120.0)

Counts = dict[str, dict[str, float]]  # By metric, then by label.


class Timings:
    """A histogram of durations, with a bucket for each of `BUCKET_BOUNDS` and one for all that is longer."""

    __slots__ = ("buckets", "seconds")

    def __init__(self) -> None:
        self.buckets = [0] * (len(BUCKET_BOUNDS) + 1)
        self.seconds = 0.0

    def add(self, seconds: float) -> None:
        self.buckets[bisect_left(BUCKET_BOUNDS, seconds)] += 1
        self.seconds += seconds

    def counts(self) -> dict[str, float]:
        return {"sum": self.seconds} | {str(index): count for index, count in enumerate(self.buckets)}


REQUEST_SECONDS = Timings()
UPSTREAM_SECONDS = Timings()
STATUSES: defaultdict[int, int] = defaultdict(int)
REFUSALS: Counter[str] = Counter()  # By error code.
# By what became of them. The keys end the names of metrics: "sealed" is encrypted, and "opened" decrypted.
VALUES: Counter[str] = Counter()
LOGGED: Counter[str] = Counter()  # By level.


def count_logged(_logger: Any, level: str, event: EventDict) -> EventDict:
    """Counts log lines, as a structlog processor. It also counts refusals that come before the gateway."""
    LOGGED[event.get("level", level)] += 1
    if event.get("event") == "connection_refused":
        REFUSALS[event["code"]] += 1
    return event


def current_counts() -> Counts:
    """Returns a copy of all the counters, in a form that can be sent as JSON."""
    return {
        "request_seconds": REQUEST_SECONDS.counts(),
        "upstream_seconds": UPSTREAM_SECONDS.counts(),
        "statuses": {str(status): count for status, count in STATUSES.items()},
        "refusals": dict(REFUSALS),
        "values": dict(VALUES),
        "logged": dict(LOGGED),
    }


def sum_counts(*parts: Counts) -> Counts:
    """Adds up the counts of several processes."""
    total: Counts = {}
    for part in parts:
        for family, by_label in part.items():
            sums = total.setdefault(family, {})
            for label, count in by_label.items():
                sums[label] = sums.get(label, 0) + count
    return total
