import os
import signal
import socket
from pathlib import Path

import pytest

from tests.operate.support import eventually, logged, metric, obstacle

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
    record = stack.create("Billing__c", SSN__c="078-05-1120")
    assert stack.read("Billing__c", record)["SSN__c"] == "078-05-1120"


def test_counts_are_summed_and_outlast_a_worker_which_is_replaced(start):
    stack = start("--workers", "2")
    assert obstacle(stack) is None
    for paused in workers(stack):  # So that each serves in turn.
        os.kill(paused, signal.SIGSTOP)
        try:
            eventually(lambda pid=paused: "stopped" in Path(f"/proc/{pid}/status").read_text())
            write_through_new_connection(stack)
        finally:
            os.kill(paused, signal.SIGCONT)
    eventually(lambda: metric(stack, "cpod_values_opened_total") == 2)

    os.kill(workers(stack)[0], signal.SIGKILL)
    eventually(lambda: logged(stack, "worker_died"))
    write_through_new_connection(stack)
    eventually(lambda: len(workers(stack)) == 3 and metric(stack, "cpod_values_sealed_total") == 3)
    assert (metric(stack, "cpod_workers"), metric(stack, "cpod_worker_restarts_total")) == (2, 1)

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
