import json
import time

from prometheus_client.parser import text_string_to_metric_families


def watch(stack, *flags):
    stack.log.write_text("")
    stack.start("--metrics-port", "0", *flags)
    stack.monitor = f"http://127.0.0.1:{logged(stack, 'serving')[0]['metrics_port']}"
    return stack


def logged(stack, event):
    lines = [json.loads(line) for line in stack.log.read_text().split("\n")[:-1]]
    return [line for line in lines if line["event"] == event]


def samples(stack):
    text = stack.session.get(f"{stack.monitor}/metrics", timeout=30).text
    return [sample for family in text_string_to_metric_families(text) for sample in family.samples]


def metric(stack, name, **labels):
    return next((each.value for each in samples(stack) if (each.name, each.labels) == (name, labels)), None)


def unready_reason(stack, url=None):
    reply = stack.session.get(f"{url or stack.monitor}/_cpod/ready", timeout=30)
    assert reply.status_code == (503 if "reason" in reply.json() else 200)
    return reply.json().get("reason")


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)
