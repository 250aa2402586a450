"""Migrates an org under live writes, through a kill and a resume, then scans and releases it. Linux only.

Run from the repository's root: python -m benchmarks.migrate [--records N] [--batch-size N]
"""

import argparse
import json
import os
import random
import re
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from cpod.catalog import Catalog
from cpod.catalog.tables import rewrite_cursors
from cpod.home import Home
from cpod.sandbox import Sandbox
from tests.support.stack import deployed

POLICY = """
policy: cards
objects:
  Billing__c:
    fields: {CardNumber__c: {mask: last4}, Notes__c: {}}
"""
FIELDS = ("CardNumber__c", "Notes__c")
MIGRATE_LIMIT_MB = 300
PATIENCE_SECONDS = 1800


def fill(stack, count):
    for start in range(0, count, 10_000):
        numbers = range(start, min(start + 10_000, count))
        rows = "".join(f'b{n},4{n:015d},"Zoë said ""{n}"",\nthen left"\n' for n in numbers)
        job = {"object": "Billing__c", "operation": "insert"}
        path = f"jobs/ingest/{stack.call('POST', 'jobs/ingest', json=job, direct=True).json()['id']}"
        stack.call("PUT", f"{path}/batches", data=f"Name,{','.join(FIELDS)}\n{rows}".encode(), direct=True)
        stack.call("PATCH", path, json={"state": "UploadComplete"}, direct=True)
        stack.call("DELETE", path, direct=True)
    values = by_id(stack.sandbox.rows("Billing__c"))
    assert len(values) == count
    return values


def by_id(records):
    return {record["Id"]: {name: record[name] for name in FIELDS} for record in records}


@contextmanager
def live_client(stack, expected, figures):
    """Updates and creates records through the proxy. `expected` follows each write that succeeded."""
    ids = list(expected)[::2]  # The others are left to the job, however slow it is.
    stop, chance, faults = threading.Event(), random.Random(6), []

    def write():
        number = figures["writes"]
        values = {"CardNumber__c": f"5{number:015d}", "Notes__c": f"live {number}"}
        if number % 10 == 9:
            expected[stack.create("Billing__c", **values)] = values
        else:
            record_id = chance.choice(ids)
            reply = stack.call("PATCH", f"sobjects/Billing__c/{record_id}", json=values)
            if "UNABLE_TO_LOCK_ROW" in reply.text:
                figures["refused"] += 1
                return
            assert reply.status_code == 204, reply.text
            expected[record_id] = values
        figures["writes"] += 1

    def keep_writing():
        try:
            while not stop.wait(0.02):
                write()
        except Exception as error:
            faults.append(error)

    thread = threading.Thread(target=keep_writing)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
    assert not faults, faults


def has_cursor(stack):
    """One batch can take several jobs, so their count does not show that there is progress to resume."""
    with Catalog.open(Home.open(stack.home).catalog_url) as catalog, catalog.read() as db:
        return db.execute(rewrite_cursors.select()).first() is not None


def run(stack, figures, name, *arguments, kill_at_job=None):
    """Runs a command as its own process, and notes its time and peak memory."""
    command = [sys.executable, "-m", "cpod", "--home", str(stack.home), *map(str, arguments), "--json"]
    environment = os.environ | {"CPOD_SF_ACCESS_TOKEN": stack.sandbox.token}
    started, peak, jobs = time.monotonic(), 0, []
    with (
        tempfile.TemporaryFile() as output,
        subprocess.Popen(command, env=environment, stdout=output) as process,
    ):

        def on_request(request):
            if request.method != "PATCH" or b"UploadComplete" not in request.body:
                return
            jobs.append(None)
            if kill_at_job and len(jobs) >= kill_at_job and has_cursor(stack):
                process.kill()

        stop_watching = stack.sandbox.on_request(on_request)
        while process.poll() is None:
            # A child's own `ru_maxrss` would start from the size of this process, which holds the org.
            with suppress(OSError, TypeError):
                status = Path(f"/proc/{process.pid}/status").read_text()
                peak = int(re.search(r"VmHWM:\s+(\d+)", status)[1])
            if time.monotonic() - started > PATIENCE_SECONDS:
                process.kill()
            time.sleep(0.05)
        stop_watching()
        output.seek(0)
        printed = output.read()
    assert process.returncode == (-9 if kill_at_job else 0), printed
    figures[name] = {"seconds": round(time.monotonic() - started), "peak_mb": round(peak * 1024 / 1e6)}
    if arguments[0] == "migrate":
        assert 0 < figures[name]["peak_mb"] < MIGRATE_LIMIT_MB, figures
    return None if kill_at_job else json.loads(printed)


def measure(stack, records, batch_size):
    """`stack` has POLICY. Raises unless every check holds."""
    expected, figures = fill(stack, records), {"writes": 0, "refused": 0}
    size = ("--batch-size", batch_size)
    with live_client(stack, expected, figures):
        run(
            stack,
            figures,
            "migrate, killed",
            "migrate",
            *size,
            kill_at_job=max(2, records // batch_size // 2),
        )
        resumed = run(stack, figures, "migrate, resumed", "migrate", *size)
    assert resumed["resumed"] == ["Billing__c"]
    assert resumed["written"]

    run(stack, figures, "scan", "scan")  # It exits with 0 only if every field is clean.
    stored = by_id(stack.sandbox.rows("Billing__c"))
    assert all(value.startswith("cpod1~") for values in stored.values() for value in values.values())
    assert by_id(stack.client().query_all_iter(f"SELECT Id, {', '.join(FIELDS)} FROM Billing__c")) == expected

    with live_client(stack, expected, figures):
        run(stack, figures, "release", "release", "cards", "--yes", *size)
    assert by_id(stack.sandbox.rows("Billing__c")) == expected
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=100_000)
    parser.add_argument("--batch-size", type=int, default=5000)
    given = parser.parse_args()
    if given.records < 4 * given.batch_size:
        parser.error("a kill and a resume need four batches or more")
    with tempfile.TemporaryDirectory() as folder, deployed(Path(folder), POLICY, sandbox=Sandbox()) as stack:
        for name, figure in measure(stack, given.records, given.batch_size).items():
            print(f"{name}: {figure}")
    print("The scan was clean, every value read back right, and the release restored them all.")


if __name__ == "__main__":
    main()
