"""What this process has counted. Only the event loop writes the hot counts, so plain numbers do."""

from bisect import bisect_left
from collections import Counter, defaultdict
from typing import Any

from structlog.typing import EventDict

BUCKET_BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 120.0)

Counts = dict[str, dict[str, float]]  # By family, then by label.


class Timings:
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
VALUES: Counter[str] = Counter()  # By what became of them.
LOGGED: Counter[str] = Counter()  # By level.


def count_logged(_logger: Any, level: str, event: EventDict) -> EventDict:
    """A log processor. It also sees the refusals that come before the gateway."""
    LOGGED[event.get("level", level)] += 1
    if event.get("event") == "connection_refused":
        REFUSALS[event["code"]] += 1
    return event


def current_counts() -> Counts:
    return {
        "request_seconds": REQUEST_SECONDS.counts(),
        "upstream_seconds": UPSTREAM_SECONDS.counts(),
        "statuses": {str(status): count for status, count in STATUSES.items()},
        "refusals": dict(REFUSALS),
        "values": dict(VALUES),
        "logged": dict(LOGGED),
    }


def sum_counts(*parts: Counts) -> Counts:
    total: Counts = {}
    for part in parts:
        for family, by_label in part.items():
            sums = total.setdefault(family, {})
            for label, count in by_label.items():
                sums[label] = sums.get(label, 0) + count
    return total
