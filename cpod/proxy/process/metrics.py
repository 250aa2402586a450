"""Writes the metrics in Prometheus's text format. docs/guides/operations.md lists them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric

from cpod.admin.status import KeyStatus
from cpod.proxy.counts import BUCKET_BOUNDS
from cpod.proxy.health import ProcessReport
from cpod.state.lifecycle import ScheduleDates
from cpod.stores.cluster import FragmentState

# A series that first appears at 1 shows no increase, so those that alerts watch start at 0.
_STATUSES = ("200", "500", "502", "503")
_CODES = ("CPOD_BUSY", "CPOD_INTERNAL_ERROR", "CPOD_UNAVAILABLE", "CPOD_UPSTREAM_FAILED")
_VALUES = {
    "sealed": "Values turned into tokens.",
    "opened": "Tokens turned into values.",
    "restricted": "Tokens shown as a mask.",
    "deleted": "Tokens whose key has been destroyed or erased.",
    "unreadable": "Tokens that are damaged or unknown.",
}


@dataclass(frozen=True, slots=True)
class PolicyMetrics:
    """The state of one policy's key, as the catalog and the stores give it."""

    name: str
    key: KeyStatus
    dates: ScheduleDates
    pending_erasures: int
    pending_keys: int


@dataclass(frozen=True, slots=True)
class KeyMetrics:
    """The state of all live policies' keys at one time."""

    at: float  # When they were read, in Unix time.
    policies: Sequence[PolicyMetrics]  # The live ones.
    offsite_backup_at: float = 0  # When the last backup that left the machine was made.


@dataclass(frozen=True, slots=True)
class _Collected:
    """Ready-made metrics, in the form of the collector that `generate_latest` takes."""

    families: Sequence[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.families


def render(report: ProcessReport, keys: KeyMetrics | None) -> bytes:
    """Returns the page at /metrics. `keys` is None if their state could not be read."""
    return generate_latest(
        _Collected([*_traffic_metrics(report), *_process_metrics(report), *_key_metrics(keys)])
    )


def _traffic_metrics(report: ProcessReport) -> Iterator[Metric]:
    def counter(name: str, text: str, label: str, family: str, known: Sequence[str]) -> Metric:
        metric = CounterMetricFamily(name, text, labels=[label])
        for value, count in sorted((dict.fromkeys(known, 0.0) | report.counts[family]).items()):
            metric.add_metric([value], count)
        return metric

    yield counter("cpod_requests", "Requests answered.", "status", "statuses", _STATUSES)
    yield counter("cpod_refusals", "Requests that cpod answered with an error.", "code", "refusals", _CODES)
    yield counter("cpod_log_lines", "Lines logged.", "level", "logged", ("warning", "error"))
    for outcome, text in _VALUES.items():
        yield CounterMetricFamily(f"cpod_values_{outcome}", text, report.counts["values"].get(outcome, 0))
    for name, text in (
        ("request", "Time to answer a client."),
        ("upstream", "Time to Salesforce's headers."),
    ):
        timings = report.counts[f"{name}_seconds"]
        totals = accumulate(timings[str(index)] for index in range(len(BUCKET_BOUNDS) + 1))
        buckets = list(zip([*map(str, BUCKET_BOUNDS), "+Inf"], totals, strict=True))
        yield HistogramMetricFamily(f"cpod_{name}_duration_seconds", text, buckets, timings["sum"])


def _process_metrics(report: ProcessReport) -> Iterator[Metric]:
    restarts = report.counts.get("restarts", {}).get("", 0)
    yield GaugeMetricFamily("cpod_ready", "1 if the proxy is ready.", report.unready_reason is None)
    yield GaugeMetricFamily("cpod_workers", "Workers that are serving.", report.workers)
    yield CounterMetricFamily("cpod_worker_restarts", "Workers that died and were replaced.", restarts)
    yield GaugeMetricFamily("cpod_requests_in_flight", "Requests being served.", report.requests)
    yield GaugeMetricFamily("cpod_connections", "Open connections from clients.", report.connections)
    name, text = "cpod_certificate_expiry_timestamp_seconds", "When a certificate in use expires."
    yield _gauge(name, text, "certificate", report.certificates)


def _key_metrics(keys: KeyMetrics | None) -> Iterator[Metric]:
    text = "When the catalog and the stores were surveyed, or 0 if that failed."
    yield GaugeMetricFamily("cpod_survey_timestamp_seconds", text, keys.at if keys else 0)
    if keys:
        text = "When the last backup that left the machine was made, or 0 if none has."
        yield GaugeMetricFamily("cpod_offsite_backup_timestamp_seconds", text, keys.offsite_backup_at)
    policies = keys.policies if keys else ()
    margins = {each.name: each.key.margin for each in policies}
    yield _gauge("cpod_fragment_margin", "Fragments within reach, less those needed.", "policy", margins)
    missing = {each.name: each.key.n - each.key.reachable for each in policies}
    yield _gauge("cpod_fragments_missing", "Fragments that are lost or out of reach.", "policy", missing)
    pending = {each.name: each.pending_erasures for each in policies}
    yield _gauge("cpod_pending_erasures", "Erasures that await a rotation.", "policy", pending)
    pending = {each.name: each.pending_keys for each in policies}
    yield _gauge("cpod_pending_keys", "Data keys that are neither bound nor discarded.", "policy", pending)
    fragments = [pair for each in policies for pair in each.key.stores.items()]
    answering = {store for store, state in fragments if state != FragmentState.UNREACHABLE}
    stores = {store: store in answering for store, _ in fragments}
    yield _gauge("cpod_store_up", "1 if the store answers.", "store", stores)
    ends = {each.name: at.timestamp() for each in policies if (at := each.dates.suspend_at)}
    yield _gauge(
        "cpod_policy_expiry_timestamp_seconds", "When its values stop being decrypted.", "policy", ends
    )
    ends = {each.name: at.timestamp() for each in policies if (at := each.dates.destroy_at)}
    yield _gauge("cpod_policy_destruction_timestamp_seconds", "When its key is destroyed.", "policy", ends)


def _gauge(name: str, text: str, label: str, values: Mapping[str, float]) -> Metric:
    metric = GaugeMetricFamily(name, text, labels=[label])
    for value, number in sorted(values.items()):
        metric.add_metric([value], number)
    return metric
