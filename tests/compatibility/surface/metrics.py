"""The metrics that a proxy serves, with their types and labels."""

import time

from prometheus_client.parser import text_string_to_metric_families

from tests.compatibility.programs import Client, reserved_ports


def describe_metrics(copy):
    """Takes a copy of the embedded deployment, whose policies give every gauge something to say."""
    with reserved_ports(1) as (port,), copy.proxy("--metrics-port", port) as proxy:
        proxy.read(copy.records["contact"])
        proxy.expect(403, "POST", "/services/apexrest/unknown", json={})
        scraper = Client(f"http://127.0.0.1:{port}")
        deadline = time.monotonic() + 30
        with scraper.session:
            while True:  # Counts and the state of the stores arrive a moment later.
                families = list(text_string_to_metric_families(scraper.expect(200, "GET", "/metrics").text))
                if all(family.samples for family in families) or time.monotonic() > deadline:
                    break
                time.sleep(0.2)
    return {
        sample.name: {"type": family.type, "labels": sorted(sample.labels)}
        for family in families
        for sample in family.samples
        if sample.name.startswith("cpod_")
    }
