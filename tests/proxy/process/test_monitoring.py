import re
import socket
import ssl
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime

import pytest
import yaml

from tests.proxy.process.support import eventually, logged, metric, samples, unready_reason, watch
from tests.support.paths import ROOT
from tests.support.stack import error_code

CARD = "4111111111111111"


@pytest.fixture
def stack(_deployment):
    """A new process for each test, as its counts are totals."""
    _deployment.configure(lease_seconds=2)
    yield watch(_deployment, "--log-requests")
    _deployment.stop()
    _deployment.configure(lease_seconds=5)


@contextmanager
def away(folder):
    hidden = folder.rename(folder.with_name(f"away-{folder.name}"))
    try:
        yield
    finally:
        hidden.rename(folder)


def test_traffic_is_counted_and_logged_without_values_urls_or_users(stack):
    record = stack.create("Billing__c", CardNumber__c=CARD, Notes__c="private")
    read = stack.call("GET", f"sobjects/Billing__c/{record}")
    refused = stack.call("POST", "sobjects/Billing__c", json={"CVV__c": "123"})
    code = error_code(refused)[1]

    assert metric(stack, "cpod_values_sealed_total") == 2
    assert metric(stack, "cpod_values_opened_total") == 3  # The sandbox copies the card number.
    assert metric(stack, "cpod_refusals_total", code=code) == 1
    assert metric(stack, "cpod_requests_total", status="201") == 1
    assert metric(stack, "cpod_request_duration_seconds_count") == 3
    assert metric(stack, "cpod_upstream_duration_seconds_sum") > 0
    expiry = metric(stack, "cpod_policy_expiry_timestamp_seconds", policy="billing")
    assert expiry == pytest.approx(datetime(2100, 1, 1, tzinfo=UTC).timestamp(), abs=1)
    assert logged(stack, "refused")[0]["request_id"] == refused.headers["Cpod-Request-Id"]
    assert logged(stack, "refused")[0]["route"].endswith("/sobjects/Billing__c")
    statuses = {line["request_id"]: line["status"] for line in logged(stack, "request")}
    assert (len(statuses), statuses[read.headers["Cpod-Request-Id"]]) == (3, 200)
    shown = str(samples(stack)) + stack.log.read_text()
    assert not [each for each in (CARD, record, "@", stack.sandbox.token) if each in shown]


def test_every_metric_and_label_that_an_alert_names_exists(stack):
    groups = yaml.safe_load((ROOT / "deploy/prometheus/alerts.yaml").read_text())["groups"]
    eventually(lambda: metric(stack, "cpod_survey_timestamp_seconds"))
    served = samples(stack)
    for rule in (rule for group in groups for rule in group["rules"]):
        named = re.findall(r"(cpod_\w+)(?:\{(\w+)=~?\"(.*?)\"\})?", rule["expr"])
        assert named or rule["alert"] == "CpodDown"
        quoted = set(re.findall(r"\$labels\.(\w+)", rule["annotations"]["summary"])) - {"instance"}
        for name, label, values in named:
            series = [each.labels for each in served if each.name == name]
            assert series, name
            assert quoted <= series[0].keys()
            assert not label or set(values.split("|")) <= {each[label] for each in series}


def test_the_manual_lists_every_metric(stack):
    eventually(lambda: metric(stack, "cpod_survey_timestamp_seconds"))
    listed = set(re.findall(r"`(cpod_\w+)", (ROOT / "docs/guides/operations.md").read_text()))
    assert {re.sub("_(bucket|sum|count)$", "", each.name) for each in samples(stack)} == listed


def test_without_its_stores_a_proxy_is_alive_but_not_ready(stack):
    assert unready_reason(stack) is unready_reason(stack, stack.proxy.url) is None
    with ExitStack() as outage:
        for folder in sorted((stack.home / "fragments").glob("store-*"))[:3]:
            outage.enter_context(away(folder))
        eventually(lambda: unready_reason(stack) == unready_reason(stack, stack.proxy.url) == "stores")
        eventually(lambda: metric(stack, "cpod_fragment_margin", policy="billing") == -1)
        assert sum(each.value for each in samples(stack) if each.name == "cpod_store_up") == 2
        for url in (stack.monitor, stack.proxy.url):
            assert stack.session.get(f"{url}/_cpod/health", timeout=30).json() == {"status": "ok"}
    eventually(lambda: unready_reason(stack) is None)


def test_the_metrics_port_proxies_nothing(stack):
    assert stack.session.get(f"{stack.monitor}/services/data", timeout=30).status_code == 404


def test_a_port_in_use_is_a_clear_error(stack):
    port = stack.monitor.rpartition(":")[2]
    done = stack.cpod("serve", "--port", "0", "--metrics-port", port, check=False)
    assert (done.returncode, f"Cannot listen on 127.0.0.1:{port}" in done.stderr) == (1, True)


def test_a_local_certificate_is_replaced_without_a_restart(stack):
    def served():
        context = ssl.create_default_context(cafile=stack.ca)
        with (
            socket.create_connection(("127.0.0.1", int(stack.proxy.url.rpartition(":")[2])), 30) as plain,
            context.wrap_socket(plain, server_hostname="localhost") as client,
        ):
            return client.getpeercert()["serialNumber"]

    before = served()
    (stack.home / "tls" / "server.pem").unlink()
    eventually(lambda: served() != before)
