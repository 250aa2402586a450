"""Small reads while something heavy goes on. That runs in another process, so as not to delay the clock."""

import asyncio
import itertools
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks import fixtures, payloads
from benchmarks.cases.bulk import ROW_BYTES, upload_of
from benchmarks.cases.scale import catalog_sizes
from benchmarks.cases.small import reads
from benchmarks.load import Address, once, paced
from benchmarks.rig import Rig
from benchmarks.wire import WrongAnswer
from cpod.admin.rotation import rotate
from cpod.home import Home
from tests.support.admin import run_admin


def _upload(address: Address, rows: int) -> None:
    asyncio.run(once(address, upload_of(payloads.csv_file(rows, ROW_BYTES))))


def _rotate(home: Path) -> None:
    outcome = run_admin(Home.open(home), rotate.rotate_key, fixtures.policy_name())
    if outcome.error or outcome.is_idle:
        raise WrongAnswer(f"The rotation did not happen: {outcome}")


def _rest(seconds: float) -> None:
    """Unlike time.sleep, this makes the other process import all that it will need."""
    time.sleep(seconds)


async def disturbed(rig: Rig) -> None:
    """Small reads during a Bulk upload and a rotation."""
    cpod = await rig.cpod(contents=catalog_sizes(rig)[rig.size("small", "large")])
    stored = dict(itertools.islice(fixtures.sample(cpod.home).items(), 200))
    calls = itertools.cycle(await reads(cpod, stored))
    # Rotations come before the uploads, which add to the catalog.
    chores = [
        *[("quiet", _rest, rig.size(3, 1.5)), ("rotation", _rotate, cpod.home)] * rig.size(2, 1),
        *[("upload", _upload, cpod.address, rig.size(15_000, 5000)), ("quiet", _rest, rig.size(3, 1.5))]
        * rig.size(2, 1),
    ]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as other:
        await paced(cpod.address, calls, partial(other.submit, _rest, 1))  # Both processes warm up.
        for name, *chore in chores:
            with cpod.profiling():
                latencies = sorted(await paced(cpod.address, calls, partial(other.submit, *chore)))
            rig.note(f"{name}/p99_ms", 1000 * latencies[len(latencies) * 99 // 100])
            rig.note(f"{name}/reads", len(latencies))
            rig.note(f"{name}/ms", 1000 * latencies[len(latencies) // 2])
