"""Erases one record of many, while another process writes and reads as a proxy does.

python benchmarks/rotate.py [RECORDS] [--search]
"""

import asyncio
import multiprocessing
import resource
import secrets
import sys
import tempfile
import time
from multiprocessing.synchronize import Event
from pathlib import Path

from cpod.config import Config
from cpod.home import Home
from cpod.keys import erasure
from cpod.keys.apply import apply_files
from cpod.keys.initialise import init_home
from cpod.keys.manager import KeyManager
from cpod.keys.opening import Opener, Tally
from cpod.keys.sealing import RecordKey, Value, seal

BATCH = 20_480


async def write(keys: KeyManager, numbers: range, search: bool) -> list[Value]:
    view = await keys.view()
    record_keys = (RecordKey(view.by_name["p"], "a__c", f"a00{number:012}") for number in numbers)
    values = [Value(key, "a__c.b__c", secrets.token_hex(8), 255, is_indexed=search) for key in record_keys]
    await seal(keys, view, values)
    return values


async def traffic(home: Home, count: int, search: bool, ready: Event, stop: Event) -> None:
    async with KeyManager(home) as keys:
        for start in range(0, count, BATCH):
            await write(keys, range(start, min(count, start + BATCH)), search)
        ready.set()
        times: list[float] = []
        while not stop.is_set():
            started, number = time.perf_counter(), count + len(times)
            (value,) = await write(keys, range(number, number + 1), search)
            if await Opener(keys).open([value.token.encode()], Tally()) != [value.text.encode()]:
                raise SystemExit("A value came back changed.")
            times.append(1000 * (time.perf_counter() - started))
            await asyncio.sleep(0.02)
    times.sort()
    print(
        f"{len(times)} writes with reads: median {times[len(times) // 2]:.0f} ms, slowest {times[-1]:.0f} ms"
    )


def run_traffic(folder: Path, count: int, search: bool, ready: Event, stop: Event) -> None:
    try:
        asyncio.run(traffic(Home.open(folder), count, search, ready, stop))
    finally:
        ready.set()


def main() -> None:
    count = next((int(word) for word in sys.argv[1:] if word.isdigit()), 1_000_000)
    with tempfile.TemporaryDirectory() as name:
        folder, policy = Path(name) / "home", Path(name) / "p.yaml"
        init_home(folder, Config(upstream="https://example.invalid"))
        policy.write_text("policy: p\nobjects: {A__c: {fields: [B__c]}}")
        apply_files(Home.open(folder), [policy])
        context = multiprocessing.get_context("spawn")
        ready, stop = context.Event(), context.Event()
        proxy = context.Process(target=run_traffic, args=(folder, count, "--search" in sys.argv, ready, stop))
        proxy.start()
        ready.wait()
        started, cpu = time.perf_counter(), time.process_time()
        try:
            (outcome,) = erasure.request(Home.open(folder), "A__c", [f"a00{7:012}"], now=True).rotations
            seconds, cpu = time.perf_counter() - started, time.process_time() - cpu
        finally:
            stop.set()
            proxy.join()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
    print(f"Erased {outcome.erased} of {count:,} in {seconds:.1f} s ({cpu:.1f} s of CPU), in {peak} MiB")


if __name__ == "__main__":
    main()
