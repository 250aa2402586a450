import os
import signal
import socket
from pathlib import Path

import pytest

from tests.proxy.process.support import eventually, logged, metric, unready_reason

pytestmark = pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="reads /proc")


def workers(stack):
    return [line["worker"] for line in logged(stack, "worker_started")]


def is_running(pid):
    try:
        return "zombie" not in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return False


def write_through_new_connection(stack):
    stack.session.close()
    record = stack.create("Billing__c", Notes__c="private")
    assert stack.read("Billing__c", record)["Notes__c"] == "private"


def test_counts_are_summed_and_outlast_a_worker_which_is_replaced(start):
    stack = start("--workers", "2")
    assert unready_reason(stack) is None
    ids = []

    def both_have_served():
        stack.session.close()
        ids.append(stack.call("POST", "/services/apexrest/x", json={"a": 1}).headers["Cpod-Request-Id"])
        return len({each.partition("-")[0] for each in ids}) == 2

    eventually(both_have_served)
    write_through_new_connection(stack)
    eventually(lambda: metric(stack, "cpod_refusals_total", code="CPOD_ROUTE_REFUSED") == len(ids))
    eventually(lambda: metric(stack, "cpod_values_opened_total") == 1)

    os.kill(workers(stack)[0], signal.SIGKILL)
    eventually(lambda: logged(stack, "worker_died"))
    write_through_new_connection(stack)
    eventually(lambda: len(workers(stack)) == 3 and metric(stack, "cpod_values_sealed_total") == 2)
    assert metric(stack, "cpod_refusals_total", code="CPOD_ROUTE_REFUSED") == len(ids)
    eventually(lambda: metric(stack, "cpod_workers") == 2)
    assert metric(stack, "cpod_worker_restarts_total") == 1

    for pid in (stack.proxy.process.pid, *workers(stack)[1:]):
        assert "Umask:\t0077" in Path(f"/proc/{pid}/status").read_text()
        assert "Max core file size 0 0" in " ".join(Path(f"/proc/{pid}/limits").read_text().split())
    process = stack.proxy.process
    stack.stop()
    assert process.poll() == 0
    assert not any(map(is_running, workers(stack)))
    assert len(logged(stack, "worker_died")) == 1


def test_no_worker_outlives_a_killed_supervisor(start):
    stack = start("--workers", "2")
    port = int(stack.proxy.url.rpartition(":")[2])
    assert sum(map(is_running, workers(stack))) == 2
    stack.stop(kill=True)
    eventually(lambda: not any(map(is_running, workers(stack))))

    def is_refused():
        with socket.socket() as client:
            return client.connect_ex(("127.0.0.1", port)) != 0

    eventually(is_refused)
